local fake = require "fake_nginx"

describe("a file that can't be sliced", function()
    local unsliceable
    local host = { name = "tv" }

    before_each(function()
        fake.start({})
        unsliceable = require "cachewright.unsliceable"
    end)

    it("falls back alone, and is tried again after ten minutes", function()
        unsliceable.note(host, "tv/1", "ignored", true)
        assert.equal("whole", unsliceable.fallback(host, "tv/1"))
        assert.is_nil(unsliceable.fallback(host, "tv/2"))
        fake.now = fake.now + 601
        assert.is_nil(unsliceable.fallback(host, "tv/1"))
    end)

    it("stands for its host if it is a farm's second", function()
        for _ = 1, 2 do unsliceable.note(host, "tv/1", "unsteady", true) end
        assert.is_nil(unsliceable.fallback(host, "tv/3"))
        unsliceable.note(host, "tv/2", "unsteady", true)
        assert.equal("either", unsliceable.fallback(host, "tv/3"))
    end)
end)
