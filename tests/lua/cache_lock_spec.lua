local fake = require "fake_nginx"

describe("the cache lock", function()
    local cache_lock, stored, started

    before_each(function()
        stored = nil
        fake.start({}, { copies = { find = function() return stored end } })
        cache_lock = require "cachewright.cache_lock"
        started = fake.now
        assert.is_true(cache_lock.acquire("pins", "tv/1", true))
    end)

    it("is for one copy", function()
        assert.is_true(cache_lock.acquire("pins", "tv/2", true))
        assert.is_false(cache_lock.acquire("pins", "tv/1", false))
        assert.equal(started, fake.now)
    end)

    it("gives the others the copy once it is released", function()
        stored = { expires = fake.now + 60 }
        cache_lock.release("pins", "tv/1")
        assert.same({ false, stored }, { cache_lock.acquire("pins", "tv/1", true) })
    end)

    it("goes to the next request if the copy is stale again by then", function()
        stored = { expires = fake.now }
        cache_lock.release("pins", "tv/1")
        assert.is_true(cache_lock.acquire("pins", "tv/1", true))
    end)

    it("keeps the others waiting five seconds for a body", function()
        cache_lock.mark_receiving("pins", "tv/1")
        assert.same({ false }, { cache_lock.acquire("pins", "tv/1", true) })
        assert.near(5, fake.now - started, 0.1)
    end)

    it("keeps no one waiting for what they can't use", function()
        cache_lock.mark_uncacheable("pins", "tv/1")
        assert.same({ false }, { cache_lock.acquire("pins", "tv/1", true) })
        assert.equal(started, fake.now)
    end)
end)
