-- For wrk: asks for random users, after a random pause whose mean is given in milliseconds.
function init(arguments)
  users, pause = tonumber(arguments[1]), tonumber(arguments[2])
  delay = pause > 0 and function() return -pause * math.log(1 - math.random()) + 0.5 end or nil
end

function request()
  return wrk.format("GET", "/v1/recommend?user=" .. math.random(0, users - 1))
end

function done(summary, latency)
  local errors = summary.errors
  print(summary.requests / summary.duration * 1e6, latency:percentile(50) / 1000,
    latency:percentile(90) / 1000, latency:percentile(99) / 1000,
    errors.status + errors.timeout + errors.connect + errors.read + errors.write)
end
