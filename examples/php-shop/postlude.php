<?php

/** Returns the client. With the calls on $postlude in index.php and page.php, this is all of the shop's wiring. */

declare(strict_types=1);

require __DIR__ . '/../../clients/php/Postlude.php';

$choice = $_COOKIE['consent'] ?? 'none';
return new Postlude\Client(
    consent: ['analytics' => $choice === 'all' || $choice === 'analytics', 'marketing' => $choice === 'all'],
    timeout: (float) getenv('SHOP_WORKER_TIMEOUT') ?: 0.25,
);
