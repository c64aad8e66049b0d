-- Closing a viewer's connection, where nginx would carry on with a response that has lost some of its bytes.

local base = require "resty.core.base"
local ffi = require "ffi"

local connection = {}

-- How nginx's ngx_connection_t and ngx_http_request_t begin. Modules of every version rely on that.
ffi.cdef [[
    typedef struct { void *data, *read, *write; int fd; } cachewright_connection_t;
    typedef struct { uint32_t signature; cachewright_connection_t *connection; } cachewright_request_t;
    int shutdown(int fd, int how);
]]
local BOTH_WAYS = 2

-- What has been sent still arrives, and nginx's next write fails.
function connection.cut()
    ffi.C.shutdown(ffi.cast("cachewright_request_t *", base.get_request()).connection.fd, BOTH_WAYS)
end

return connection
