<?php

/** The catalogue, the orders and the payment provider. Nothing here knows of Postlude. */

declare(strict_types=1);

namespace Shop;

use PDO;
use RuntimeException;

const PRODUCTS = [
    411 => ['Mug', 12.5], 412 => ['Teapot', 34.0], 413 => ['Cup', 8.0], 414 => ['Saucer', 5.5],
    415 => ['Milk jug', 14.0], 416 => ['Sugar bowl', 11.0], 417 => ['Tray', 22.0], 418 => ['Strainer', 6.0],
];

/** @return ?array{sku: string, name: string, price: float, ad_id: string} */
function line(string $sku, string $adId): ?array
{
    [$name, $price] = PRODUCTS[$sku] ?? [null, null];
    return $name === null ? null : ['sku' => $sku, 'name' => $name, 'price' => $price, 'ad_id' => $adId];
}

function database(): PDO
{
    $pdo = new PDO('sqlite:' . (getenv('SHOP_DATABASE') ?: sys_get_temp_dir() . '/php-shop.db'));
    $pdo->exec('CREATE TABLE IF NOT EXISTS orders (id TEXT PRIMARY KEY, sale TEXT, context TEXT)');
    return $pdo;
}

/**
 * @param list<array<string, mixed>> $cart
 * @param array<string, mixed> $context
 * @return string The order's id.
 */
function saveOrder(array $cart, string $email, array $context): string
{
    $id = bin2hex(random_bytes(5));
    $order = ['id' => $id, 'total' => array_sum(array_column($cart, 'price'))];
    $buyer = ['email' => $email, 'user_id' => "guest-$id"];
    $sale = ['currency' => 'EUR', 'order' => $order, 'items' => $cart, 'visitor' => $buyer];
    database()->prepare('INSERT INTO orders VALUES (?, ?, ?)')
        ->execute([$id, json_encode($sale, JSON_INVALID_UTF8_SUBSTITUTE), json_encode($context)]);
    return $id;
}

/** @return ?array{sale: array<string, mixed>, context: string} */
function findOrder(string $id): ?array
{
    $query = database()->prepare('SELECT sale, context FROM orders WHERE id = ?');
    $query->execute([$id]);
    $row = $query->fetch();
    return $row ? ['sale' => json_decode($row['sale'], true), 'context' => $row['context']] : null;
}

/** Asks the provider for a charge or a refund, which it confirms through the webhook. It throws if the call fails. */
function callProvider(string $operation, string $order): void
{
    $url = (getenv('SHOP_PROVIDER_URL') ?: 'http://127.0.0.1:8081') . "/$operation?order=$order";
    $options = ['method' => 'POST', 'timeout' => (float) getenv('SHOP_PROVIDER_TIMEOUT') ?: 2];
    if (@file_get_contents($url, false, stream_context_create(['http' => $options])) === false) {
        throw new RuntimeException('the payment provider failed');
    }
}

function sign(string $notice): string
{
    return hash_hmac('sha256', $notice, getenv('SHOP_PROVIDER_SECRET') ?: 'only-for-the-example');
}

/** @return ?array{order: string, refund: string} The webhook's body, if the provider signed it. */
function readNotice(): ?array
{
    $body = (string) file_get_contents('php://input');
    return hash_equals(sign($body), $_SERVER['HTTP_SIGNATURE'] ?? '') ? json_decode($body, true) : null;
}

function field(string $name): string
{
    $value = $_POST[$name] ?? $_GET[$name] ?? '';
    return is_string($value) ? $value : '';
}

function html(string|int $text): string
{
    return htmlspecialchars((string) $text);
}

function redirect(string $path): never
{
    header("Location: $path", true, 303);
    exit;
}

function fail(int $status, string $message): never
{
    http_response_code($status);
    exit($message);
}
