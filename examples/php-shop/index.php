<?php

/** A small shop. Every request comes here. docs/tutorial-php.md says how to run it. */

declare(strict_types=1);

namespace Shop;

use RuntimeException;

require __DIR__ . '/shop.php';
$postlude = require __DIR__ . '/postlude.php';
$route = $_SERVER['REQUEST_METHOD'] . ' ' . parse_url($_SERVER['REQUEST_URI'], PHP_URL_PATH);

// This request is the payment provider's, so the shopper comes from the context that checkout saved.
if ($route === 'POST /webhook') {
    $notice = readNotice() ?? fail(403, 'The signature is wrong.');
    $order = findOrder($notice['order']) ?? fail(404, 'There is no such order.');
    $kind = $notice['refund'] ? ['type' => 'refund', 'id' => "refund-$notice[refund]"] : ['type' => 'purchase'];
    $postlude->track($kind + $order['sale'], $order['context']);
    exit;
}

session_start(['cookie_httponly' => true, 'cookie_samesite' => 'Lax']);
$_SESSION += ['cart' => [], 'orders' => []];
$postlude->rememberClick();
[$title, $product, $ads, $event] = ['Mugs and more', null, [], ['type' => 'page_view']];

switch ($route) {
    case 'GET /':
        $answer = $postlude->lookup('project_agora', 'ads', ['placement' => 'sponsoredproducts', 'count' => 2]);
        $ads = array_filter($answer['products'], fn (array $ad): bool => isset(PRODUCTS[$ad['sku']]));
        break;

    case 'GET /product':
        $product = line(field('sku'), field('ad')) ?? fail(404, 'There is no such product.');
        [$title, $event] = [$product['name'], ['type' => 'view_item', 'currency' => 'EUR', 'items' => [$product]]];
        break;

    case 'POST /ad':
        $postlude->click(field('ad'));
        redirect('/product?' . http_build_query(['sku' => field('sku'), 'ad' => field('ad')]));

    case 'POST /consent':
        setcookie('consent', field('choice'), time() + 180 * 24 * 3600, '/');
        redirect(preg_match('~^/(?![/\\\\\s])~', field('back')) ? field('back') : '/'); // It may name a campaign.

    case 'POST /cart':
        $line = line(field('sku'), field('ad')) ?? fail(404, 'There is no such product.');
        $cart = $_SESSION['cart'] = [...$_SESSION['cart'], $line];
        $postlude->track(['type' => 'add_to_cart', 'currency' => 'EUR', 'items' => [$line], 'cart' => $cart]);
        redirect('/cart');

    case 'GET /cart':
        $title = 'Your cart';
        break;

    case 'POST /checkout':
        $order = saveOrder($_SESSION['cart'] ?: redirect('/cart'), field('email'), $postlude->context());
        try {
            $postlude->guard('payment', fn () => callProvider('charges', $order));
        } catch (RuntimeException) { // The call failed, or the breaker is open.
            fail(503, 'We cannot take payments just now. Your cart is saved.');
        }
        [$_SESSION['cart'], $_SESSION['orders'][]] = [[], $order];
        redirect('/orders');

    case 'GET /orders':
        $title = 'Your orders';
        break;

    case 'POST /refund':
        in_array(field('order'), $_SESSION['orders'], true) || fail(404, 'There is no such order.');
        try {
            $postlude->guard('payment', fn () => callProvider('refunds', field('order')));
        } catch (RuntimeException) {
            fail(503, 'We cannot make refunds just now.');
        }
        $_SESSION['orders'] = array_diff($_SESSION['orders'], [field('order')]);
        redirect('/orders');

    default:
        fail(404, 'There is no such page.');
}

$postlude->track($event += ['page' => ['title' => $title]]);
require __DIR__ . '/page.php';
