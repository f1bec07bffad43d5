<?php

/** The HTML of every page. index.php sets $route, $title, $product, $ads, $event and $postlude. */

declare(strict_types=1);

namespace Shop;

?>
<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<title><?= html($title) ?></title>
<style>
    body { font: 1rem/1.6 system-ui, sans-serif; max-width: 40rem; margin: 1rem auto; padding: 0 1rem }
    form, nav { margin: .75rem 0 }
    .consent { background: #fff4d6; padding: .75rem }
</style>
<nav>
    <a href="/">Shop</a> · <a href="/cart">Cart (<?= count($_SESSION['cart']) ?>)</a> · <a href="/orders">Orders</a>
</nav>
<h1><?= html($title) ?></h1>

<?php if ($route === 'GET /') : ?>
    <?php foreach ($ads as $ad) : ?>
        <?php $postlude->impression($ad['id']) ?>
        <form method="post" action="/ad">
            <input type="hidden" name="ad" value="<?= html($ad['id']) ?>">
            Sponsored: <button name="sku" value="<?= html($ad['sku']) ?>"><?= html(PRODUCTS[$ad['sku']][0]) ?></button>
        </form>
    <?php endforeach ?>
    <ul>
        <?php foreach (PRODUCTS as $sku => [$name, $price]) : ?>
            <li><a href="/product?sku=<?= html($sku) ?>"><?= html($name) ?></a>, €<?= number_format($price, 2) ?></li>
        <?php endforeach ?>
    </ul>
<?php elseif ($product) : ?>
    <form method="post" action="/cart">
        <input type="hidden" name="ad" value="<?= html($product['ad_id']) ?>">
        €<?= number_format($product['price'], 2) ?>
        <button name="sku" value="<?= html($product['sku']) ?>">Add to cart</button>
    </form>
<?php elseif ($route === 'GET /cart') : ?>
    <p><?= html(implode(', ', array_column($_SESSION['cart'], 'name')) ?: 'It is empty.') ?></p>
    <form method="post" action="/checkout">
        <label>E-mail <input type="email" name="email" required></label>
        <button>Pay €<?= number_format(array_sum(array_column($_SESSION['cart'], 'price')), 2) ?></button>
    </form>
<?php else : ?>
    <?php foreach ($_SESSION['orders'] as $order) : ?>
        <form method="post" action="/refund">
            Order <?= html($order) ?> <button name="order" value="<?= html($order) ?>">Refund</button>
        </form>
    <?php endforeach ?>
<?php endif ?>

<form method="post" action="/consent" class="<?= isset($_COOKIE['consent']) ? '' : 'consent' ?>">
    <input type="hidden" name="back" value="<?= html($_SERVER['REQUEST_URI']) ?>">
    <?= isset($_COOKIE['consent']) ? 'Change what you allow:' : 'May we measure your visit, and our ads?' ?>
    <button name="choice" value="all">Both</button>
    <button name="choice" value="analytics">Only my visit</button>
    <button name="choice" value="none">Neither</button>
</form>

<!-- A real shop loads Meta's pixel before this. Without it, the call does nothing. -->
<script><?= $postlude->pixel($event) ?></script>
</html>
