-- Choosing a host's certificate by the name that a client asks for (SNI). For any other, the agent's own stays.

local files = require("cachewright.deployment").certificates
local log = require "cachewright.log"
local ssl = require "ngx.ssl"

local certificates = {}

local parsed = {}  -- By file. A renewed certificate has another file, and comes with a reload.

local function file_for(name)
    local file = files[name]
    while not file and name:find(".", 1, true) do
        name = name:match("%.(.*)")
        file = files["*." .. name]
    end
    return file
end

local function read(name)
    local file = assert(io.open(ngx.config.prefix() .. name, "rb"))
    local pem = file:read("*a")
    file:close()
    return { chain = assert(ssl.parse_pem_cert(pem)), key = assert(ssl.parse_pem_priv_key(pem)) }
end

local function use(file)
    parsed[file] = parsed[file] or read(file)
    assert(ssl.clear_certs())
    assert(ssl.set_cert(parsed[file].chain))
    assert(ssl.set_priv_key(parsed[file].key))
end

function certificates.choose()
    local file = file_for((ssl.server_name() or ""):lower():gsub("%.$", ""))
    if not file then return end
    local is_used, why_not = pcall(use, file)
    if not is_used then log.failure("the certificate in " .. file .. " can't be used", why_not) end
end

return certificates
