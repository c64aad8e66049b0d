-- Just enough of nginx for the modules to run under busted. What needs its regexes or files is tested on real ones.

local fake = {}

local function shared_dictionary()
    local values, ends = {}, {}
    local dictionary = {}
    function dictionary.get(_, key) return fake.now < (ends[key] or 0) and values[key] or nil end
    function dictionary.delete(_, key) values[key] = nil end
    function dictionary.set(_, key, value, seconds)
        values[key] = value
        ends[key] = (seconds or 0) > 0 and fake.now + seconds or math.huge
    end
    function dictionary.safe_set(self, key, value)
        self:set(key, value)
        return true
    end
    function dictionary.add(self, key, value, seconds)
        if self:get(key) then return false, "exists" end
        self:set(key, value, seconds)
        return true
    end
    function dictionary.incr(self, key, step, start)
        self:set(key, (self:get(key) or start) + step)
        return values[key]
    end
    return dictionary
end

local function declare_dictionary(all, name)
    all[name] = shared_dictionary()
    return all[name]
end

local function request_headers()
    local headers = {}
    for name, value in pairs(ngx.var) do
        if name:find("^http_") then headers[name:sub(#"http_" + 1):gsub("_", "-")] = value end
    end
    return headers
end

-- Loads the modules afresh. `modules` stand in for those of their names. An HTTP date here is a number of seconds.
function fake.start(deployment, modules)
    for name in pairs(package.loaded) do
        if name:find("^cachewright%.") then package.loaded[name] = nil end
    end
    fake.now = 1000000
    fake.method = "GET"
    fake.logged = {}
    fake.is_worker_alive = true
    fake.meanwhile = function() end
    _G.ngx = {
        var = { request_id = "0123456789abcdef" },
        header = {},
        req = { get_method = function() return fake.method end, get_headers = request_headers },
        worker = { pid = function() return 42 end, count = function() return 2 end },
        unescape_uri = function(text) return text end,
        HTTP_NO_CONTENT = 204,
        re = { find = function() end },
        shared = setmetatable({}, { __index = declare_dictionary }),
        time = function() return math.floor(fake.now) end,
        now = function() return fake.now end,
        sleep = function(seconds)
            fake.now = fake.now + seconds
            fake.meanwhile()
        end,
        parse_http_time = tonumber,
        md5 = function(text) return text end,
        exec = function(location) return location end,
        exit = function(status) return status end,
    }
    local function kill() return fake.is_worker_alive and 0 or -1 end
    package.loaded.ffi = { cdef = function() end, new = function() end, C = { kill = kill } }
    package.loaded["cachewright.deployment"] = deployment
    package.loaded["cachewright.log"] = { failure = function(what, why) fake.logged[what] = why end }
    for name, module in pairs(modules or {}) do package.loaded["cachewright." .. name] = module end
end

return fake
