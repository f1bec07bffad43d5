#!/bin/bash
# serve.sh DIR PORT: serves the Matomo that unpack.sh put in DIR on 127.0.0.1:PORT, until it is interrupted.
# It starts with an empty MariaDB of its own and Matomo's outbound features off. It writes only to the
# current folder, which should be empty, so several can share one DIR.
#
# It needs Debian's mariadb-server, php-cli, php-mysql, php-xml, php-mbstring, php-gd and php-curl.
# Site 1 is in UTC and EUR, with ecommerce and site search. Tokens are one letter 32 times:
#   a superuser, b write, c view, d write and secure-only, e superuser and secure-only.
# To see the rows: mariadb --no-defaults -S db.sock matomo
set -euo pipefail
dir=$(realpath "${1:?directory}") port=${2:?port}
src=$dir/root/usr/share/matomo state=$PWD
PATH=$PATH:/usr/sbin

# Each server leads a process group, since PHP's workers outlive their parent.
groups=()
trap 'kill -KILL -- "${groups[@]}" 2>/dev/null; wait' EXIT
trap exit INT TERM
start() {
	setsid "$@" </dev/null &
	groups+=("-$!")
}

# Without grant tables MariaDB starts on an empty folder, with no slow installation.
mkdir db config tmp
start mariadbd --no-defaults --skip-grant-tables --skip-networking --user="$(id -un)" --datadir="$state/db" \
	--socket="$state/db.sock" --innodb-log-file-size=16M --innodb-flush-log-at-trx-commit=0 --innodb-file-per-table=0 \
	--innodb-flush-method=nosync --max-allowed-packet=64M
until mariadb --no-defaults -S db.sock -e 'CREATE DATABASE matomo CHARACTER SET utf8mb4' 2>/dev/null; do
	kill -0 "$!"
	sleep 0.1
done

cat >config/config.ini.php <<INI
; <?php exit; ?>
[database]
host = "localhost"
unix_socket = "$state/db.sock"
username = "matomo"
password = "scratch"
dbname = "matomo"
tables_prefix = ""
charset = "utf8mb4"
collation = "utf8mb4_general_ci"

[General]
salt = "scratch-scratch-scratch-scratch00"
trusted_hosts[] = "127.0.0.1:$port"
enable_trusted_host_check = 0
enable_internet_features = 0
enable_auto_update = 0
enable_update_communication = 0
emails_enabled = 0
api_service_url = "http://127.0.0.1:$port/none"

[Tracker]
scheduled_tasks_min_interval = 0
INI

echo "<?php define('PIWIK_USER_PATH', __DIR__); define('MATOMO_TMP_PATH', __DIR__ . '/tmp');" >paths.php

cat >install.php <<'PHP'
<?php
[, $src, $step] = $argv;
require "$src/vendor_config.php";
require "$src/core/bootstrap.php";
(new Piwik\Application\Environment(null))->init();
Piwik\Access::getInstance()->setSuperUserAccess(true);
if ($step == 'tables') {
    Piwik\DbHelper::createTables();
    Piwik\DbHelper::createAnonymousUser();
    Piwik\DbHelper::recordInstallVersion();
    (new Piwik\Updater())->markComponentSuccessfullyUpdated('core', Piwik\Version::VERSION);
}
$plugins = Piwik\Plugin\Manager::getInstance();
$plugins->loadActivatedPlugins();
$plugins->installLoadedPlugins();
$updater = new Piwik\Updater();
if ($due = $updater->getComponentUpdates()) $updater->updateComponents($due);
if ($step == 'site') {
    Piwik\Plugins\SitesManager\API::getInstance()->addSite('Shop', ['https://shop.example'], 1, 1, startDate: '2020-01-01', timezone: 'UTC', currency: 'EUR');
    $users = new Piwik\Plugins\UsersManager\Model();
    $now = gmdate('Y-m-d H:i:s');
    foreach (['super', 'write', 'view'] as $login) {
        $users->addUser($login, password_hash(random_int(0, PHP_INT_MAX), PASSWORD_BCRYPT), "$login@mail.example", $now);
        $login == 'super' ? $users->setSuperUserAccess($login, true) : $users->addUserAccess($login, $login, [1]);
    }
    foreach (['a' => 'super', 'b' => 'write', 'c' => 'view', 'd' => 'write', 'e' => 'super'] as $letter => $login) {
        $users->addTokenAuth($login, str_repeat($letter, 32), 'scratch', $now, null, false, $letter >= 'd');
    }
}
Piwik\Filesystem::deleteAllCacheOnUpdate();
PHP
php=(php -d "include_path=$dir/root/usr/share/php:." -d "auto_prepend_file=$state/paths.php"
	-d memory_limit=512M -d display_errors=0 -d log_errors=1)
"${php[@]}" install.php "$src" tables
"${php[@]}" install.php "$src" site

# Matomo caches its settings as PHP files, and a test may change them.
PHP_CLI_SERVER_WORKERS=4 start "${php[@]}" -d opcache.enable_cli=1 -d opcache.revalidate_freq=0 -q -S "127.0.0.1:$port" -t "$src/public"
cat <<OUT
APP_MATOMO_URL=http://127.0.0.1:$port
APP_MATOMO_SITE_ID=1
APP_MATOMO_TOKEN_AUTH=bbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbb
OUT
wait "$!"
