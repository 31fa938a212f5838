-- For wrk: requests under the URL's path. With the argument "distinct" no path is ever repeated.
-- Otherwise as many requests as it says, or 10,000, are made beforehand and sent in turn.
local prepared = {}
local sent = 0

---@param number integer
---@return string
local function numbered(number)
  return wrk.format(nil, wrk.path .. number .. ".jpg", {
    ["Host"] = "shop.example",
    ["User-Agent"] = "wrk",
    ["Accept"] = "*/*",
  })
end

---@param args string[]
function init(args)
  -- Each run starts where no other has been.
  sent = os.time() % 100000 * 10000000
  for number = 1, args[1] == "distinct" and 0 or tonumber(args[1]) or 10000 do
    prepared[number] = numbered(number)
  end
end

---@return string
function request()
  sent = sent + 1
  return #prepared > 0 and prepared[sent % #prepared + 1] or numbered(sent)
end

---@param summary table
---@param latency table
function done(summary, latency)
  local errors = summary.errors
  local failed = errors.connect + errors.read + errors.write + errors.status + errors.timeout
  print(string.format("total %d %d %d %d", summary.requests, summary.bytes, failed, latency:percentile(99)))
end
