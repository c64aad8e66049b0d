-- Which files can't be fetched in slices, why, and what is asked for instead. Later, slices are tried again.

local unsliceable = {}

local notes = ngx.shared.cachewright_notes
local faults = ngx.shared.cachewright_faults
local SECONDS = 600
-- `whole`: the file is fetched whole, whatever the range. `part`: the viewer's own range is asked for.
-- `either`: whole for a range near the start, which needn't wait for it, and otherwise the viewer's own.
local FALLBACKS = {
    ignored = "whole",
    wrong = "whole",
    chunked = "whole",
    refused = "either",
    short = "either",
    encoded = "either",
    ["weak-etag"] = "either",
    ["no-validator"] = "either",
    unsteady = "either",
    ["no-length"] = "part",
    grows = "part",
    unshared = "part",
    ["ignored-unshared"] = "whole",
}
local NO_LOSS = { unshared = true, ["ignored-unshared"] = true }  -- Such a response wouldn't be kept anyway.

-- Only the cache that asked the origin can blame it, in the status.
function unsliceable.note(host, url, reason, is_from_origin)
    notes:set("unsliceable " .. url, reason, SECONDS)
    if is_from_origin and not NO_LOSS[reason] then
        faults:set(("%s %s %s"):format(host.name, reason, FALLBACKS[reason]), true, SECONDS)
    end
    -- This one is found only by a response that is cut short, so a second file of a host stands for them all.
    if reason == "unsteady" and is_from_origin then
        local earlier = notes:get("unsteady " .. host.name)
        if earlier and earlier ~= url then notes:set("unsliceable " .. host.name, reason, SECONDS) end
        notes:set("unsteady " .. host.name, url, SECONDS)
    end
end

-- Returns why a URL may not be sliced, or nil.
function unsliceable.reason(host, url)
    return notes:get("unsliceable " .. url) or notes:get("unsliceable " .. host.name)
end

function unsliceable.fallback(host, url)
    return FALLBACKS[unsliceable.reason(host, url) or ""]
end

-- Lists each host, reason and fallback, for the agent.
function unsliceable.list()
    for _, line in ipairs(faults:get_keys(0)) do ngx.say(line) end
end

return unsliceable
