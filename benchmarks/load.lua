-- For wrk: POSTs a random line of a file, and prints the result as JSON.
-- Arguments: the file, and the mean pause in ms before each request (0 for full load).
local requests = {}

function init(args)
  for line in io.lines(args[1]) do
    requests[#requests + 1] = wrk.format("POST", nil, { ["Content-Type"] = "application/json" }, line)
  end
  math.randomseed(os.time())
  local pause = tonumber(args[2])
  if pause > 0 then
    -- Random pauses keep the connections from marching in step. wrk takes whole milliseconds.
    delay = function() return math.floor(2 * pause * math.random() + 0.5) end
  end
end

function request()
  return requests[math.random(#requests)]
end

function done(summary, latency)
  local e = summary.errors
  print(string.format(
    '{"requests": %d, "per_second": %f, "p50_ms": %f, "p99_ms": %f, "errors": %d}',
    summary.requests, summary.requests / summary.duration * 1e6,
    latency:percentile(50) / 1000, latency:percentile(99) / 1000,
    e.connect + e.read + e.write + e.status + e.timeout))
end
