local fake = require "fake_nginx"

describe("a request that finds the cache lock taken", function()
    local cache_lock, crowd, lock, files, started
    local miss = { file_key = "tv/1" }

    local function write(path, id, lifetime)
        local headers = { ["x-cw-fetch"] = id, ["x-cw-born"] = tostring(started) }
        files[path] = { headers = headers, expires = started + lifetime, file = { close = function() end } }
        return files[path]
    end

    local function outcome()
        local copy, may_take_turn = crowd.await_copy(miss, "pins", "tv/1")
        return copy or may_take_turn and "takes a turn" or "goes on"
    end

    -- Does something once the request has waited so long.
    local function after(seconds, event)
        function fake.meanwhile()
            if fake.now > started + seconds then event() end
        end
    end

    before_each(function()
        files = {}
        fake.start({}, {
            copies = {
                path = function() return "file" end,
                read = function(path) return files[path] end,
                unfinished = function() return { "file.1", "file.2" } end,
            },
        })
        cache_lock = require "cachewright.cache_lock"
        crowd = require "cachewright.crowd"
        started = fake.now
        lock = cache_lock.acquire("pins", "tv/1")
    end)

    it("can take another copy's", function()
        assert.is_nil(cache_lock.acquire("pins", "tv/1"))
        assert.is_table(cache_lock.acquire("pins", "tv/2"))
    end)

    it("waits for a slow origin, and reads the file of this fetch and no other", function()
        write("file", "an earlier one", 60)
        write("file.1", "one that crashed", 60)
        local own = write("file.2", lock.id, 60)
        after(50, function() if lock.state == "asking" then cache_lock.set_state(lock, "receiving") end end)
        assert.equal(own, outcome())
    end)

    it("takes a turn if the copy is stale again", function()
        write("file", lock.id, 0)
        cache_lock.set_state(lock, "stored")
        assert.equal("takes a turn", outcome())
        assert.is_table(cache_lock.acquire("pins", "tv/1"))
    end)

    it("takes a turn if the worker that had it has died", function()
        fake.is_worker_alive = false
        assert.equal("takes a turn", outcome())
        assert.is_table(cache_lock.acquire("pins", "tv/1"))
    end)

    it("takes a turn if the file has been purged, and the earlier fetch can't end the new one's", function()
        cache_lock.set_state(lock, "receiving")
        assert.equal("takes a turn", outcome())
        assert.is_table(cache_lock.acquire("pins", "tv/1"))
        cache_lock.release(lock)
        assert.is_table(cache_lock.find("pins", "tv/1"))
    end)

    it("goes on at once from a response that it can't use", function()
        cache_lock.set_state(lock, "unusable")
        assert.same({ "goes on", started }, { outcome(), fake.now })
    end)

    it("doesn't wait long for a relay, which may be waiting for it", function()
        cache_lock.set_state(lock, "relayed")
        assert.equal("goes on", outcome())
        assert.near(1, fake.now - started, 0.1)
    end)
end)
