<?php

// Laravel's and Symfony's caches drop entries by their tags: REDIS_URL=... php tagged_caches.php

declare(strict_types=1);

use Illuminate\Cache\RedisStore;
use Illuminate\Cache\Repository;
use Illuminate\Container\Container;
use Illuminate\Redis\RedisManager;
use Symfony\Component\Cache\Adapter\RedisAdapter;
use Symfony\Component\Cache\Adapter\RedisTagAwareAdapter;

foreach (['Illuminate/Cache', 'Illuminate/Container', 'Illuminate/Redis', 'Symfony/Component/Cache'] as $package) {
    require_once "$package/autoload.php";
}

$expect = function (mixed $expected, mixed $found): void {
    if ($expected !== $found) {
        throw new RuntimeException(json_encode($found) . ' is not ' . json_encode($expected));
    }
};

$manager = new RedisManager(new Container(), 'phpredis', ['default' => ['url' => getenv('REDIS_URL')]]);
$laravel = new Repository(new RedisStore($manager));
$laravel->tags(['people', 'artists'])->put('ann', ['age' => 40], 60);
$laravel->tags(['people', 'authors'])->forever('bob', 7);
$expect(['age' => 40], $laravel->tags(['people', 'artists'])->get('ann'));
$laravel->tags('artists')->flush();
$expect(null, $laravel->tags(['people', 'artists'])->get('ann'));
$expect(8, $laravel->tags(['people', 'authors'])->increment('bob'));
$lock = $laravel->lock('report', 60);
$expect([true, false, true], [$lock->get(), $laravel->lock('report', 60)->get(), $lock->release()]);

$symfony = new RedisTagAwareAdapter(RedisAdapter::createConnection(getenv('REDIS_URL')), 'shop');
foreach (range(0, 999) as $number) {
    $symfony->saveDeferred($symfony->getItem("item$number")->set($number)->tag(['all', 'mod' . $number % 2]));
}
$expect(true, $symfony->commit());
$expect(true, $symfony->invalidateTags(['mod0']));
$expect([false, 999], [$symfony->hasItem('item998'), $symfony->getItem('item999')->get()]);
$expect([true, false], [$symfony->deleteItem('item1'), $symfony->hasItem('item1')]);
$expect([true, false], [$symfony->clear(), $symfony->hasItem('item999')]);
