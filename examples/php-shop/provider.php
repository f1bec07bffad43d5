<?php

/** A fake payment provider. It agrees to every charge and refund, and tells the shop's webhook. */

declare(strict_types=1);

namespace Shop;

require __DIR__ . '/shop.php';

$isRefund = str_starts_with($_SERVER['REQUEST_URI'], '/refunds');
$notice = (string) json_encode(['order' => field('order'), 'refund' => $isRefund ? bin2hex(random_bytes(5)) : '']);
$shop = getenv('SHOP_URL') ?: 'http://127.0.0.1:8080';
file_get_contents("$shop/webhook", false, stream_context_create(['http' => [
    'method' => 'POST',
    'header' => ['Content-Type: application/json', 'Signature: ' . sign($notice)],
    'content' => $notice,
]]));
