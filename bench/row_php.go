package main

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"time"
)

const (
	phpSide = "nginx and PHP-FPM"

	plainPage    metric = "ms, the median page without the client"
	trackingAdds metric = "ms that tracking a product's view adds"
	guardAdds    metric = "ms that a guarded call adds"
)

var phpRow = row{
	name: "php", title: "a PHP page, one request at a time", rounds: 3,
	sides: []side{{phpSide, phpPages}},
	targets: []target{
		under("tracking adds under 0.2 ms", trackingAdds, 0.2),
		under("guard adds under 1 ms", guardAdds, 1),
	},
}

// under is atMost for a difference, which noise can make negative.
func under(claim string, m metric, limit float64) target {
	t := atMost(claim, m, phpSide, limit)
	t.from = -limit
	return t
}

const phpPage = `<?php
session_id('bench');
session_start(['read_and_close' => true]);
if ($_SERVER['REQUEST_URI'] !== '/plain') {
	require getenv('CLIENT');
	$postlude = new Postlude\Client(consent: ['analytics' => true, 'marketing' => true], timeout: 60);
	match ($_SERVER['REQUEST_URI']) {
		'/track' => $postlude->track(['type' => 'view_item', 'currency' => 'EUR', 'items' => [['sku' => 411, 'price' => 9.5]]]),
		'/guard' => $postlude->guard('payment', fn () => true),
	};
}
echo 'A page';
`

const fpmConfig = `[global]
daemonize = no
error_log = fpm.log
[www]
listen = %s
pm = static
pm.max_children = 4
clear_env = no
`

const nginxConfig = `daemon off; master_process off; pid nginx.pid; events {}
http {
	access_log off; client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .; uwsgi_temp_path .; scgi_temp_path .;
	server { listen %s; location / {
		fastcgi_pass %s; fastcgi_param SCRIPT_FILENAME %q; fastcgi_param REMOTE_ADDR $remote_addr;
		fastcgi_param REQUEST_METHOD $request_method; fastcgi_param REQUEST_URI $request_uri;
	} }
}
`

// phpPages asks for the three pages in turn, so that a slow period affects each alike.
func phpPages(ctx context.Context, t *trial) error {
	vars := t.dataDir().with("APP_WORKER_BREAKERS", "payment")
	vendors, err := t.vendors(vars)
	if err != nil {
		return err
	}
	worker, err := t.runWorker(ctx, vars)
	if err != nil {
		return err
	}
	site, err := t.servePHP(ctx, worker.addr)
	if err != nil {
		return err
	}
	n, took := t.size(500), map[string][]float64{}
	for range n {
		for _, page := range []string{"/plain", "/track", "/guard"} {
			start := time.Now()
			err := call(ctx, http.MethodGet, site+page, nil)
			took[page] = append(took[page], per(time.Since(start), time.Millisecond, 1))
			// The work after one response must not be timed as the next page's.
			if err = errors.Join(err, sleep(ctx, 10*time.Millisecond)); err != nil {
				return err
			}
		}
	}
	plain := quantile(took["/plain"], 0.5)
	t.record(plainPage, plain)
	t.record(trackingAdds, quantile(took["/track"], 0.5)-plain)
	t.record(guardAdds, quantile(took["/guard"], 0.5)-plain)
	return await(ctx, func() error {
		if log, _ := os.ReadFile(filepath.Join(t.dir, "php.log")); len(log) > 0 {
			return fmt.Errorf("PHP logged: %.500s", log)
		} else if got := vendors.Matomo.Stats().Taken; got != n {
			return fmt.Errorf("got %d of %d views", got, n)
		}
		return nil
	})
}

// servePHP starts Debian's PHP-FPM and nginx, and returns the URL of phpPage.
func (t *trial) servePHP(ctx context.Context, worker string) (url string, err error) {
	programs, _ := filepath.Glob("/usr/sbin/php-fpm*")
	if programs == nil {
		return "", errors.New("PHP-FPM is not installed")
	}
	fpmAddr, err1 := freeAddr()
	addr, err2 := freeAddr()
	source, err3 := filepath.Abs("../clients/php/Postlude.php")
	file := func(name string) string { return filepath.Join(t.dir, name) }
	if err := errors.Join(err1, err2, err3,
		os.WriteFile(file("page.php"), []byte(phpPage), 0o600),
		os.WriteFile(file("fpm.conf"), fmt.Appendf(nil, fpmConfig, fpmAddr), 0o600),
		os.WriteFile(file("nginx.conf"), fmt.Appendf(nil, nginxConfig, addr, fpmAddr, file("page.php")), 0o600),
	); err != nil {
		return "", err
	}
	fpm, err := t.start(variables{"CLIENT": source, "POSTLUDE_URL": worker, "POSTLUDE_SPOOL": file("spool")}, programs[0],
		"--allow-to-run-as-root", "--prefix", t.dir, "--fpm-config", file("fpm.conf"),
		"-d", "session.save_path="+t.dir, "-d", "error_log="+file("php.log"), "-d", "opcache.file_update_protection=0")
	if err != nil {
		return "", err
	}
	nginx, err := t.start(nil, "/usr/sbin/nginx", "-p", t.dir, "-c", file("nginx.conf"), "-e", "stderr")
	if err != nil {
		return "", err
	}
	return "http://" + addr, errors.Join(fpm.awaitListener(ctx, fpmAddr), nginx.awaitListener(ctx, addr))
}
