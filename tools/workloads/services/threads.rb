# A job queue: 16 threads build and parse large JSON documents, keep a few strings, and then idle.
require 'json'

$stdout.sync = true
CACHE = []

def job(random)
  rows = Array.new(6000) { |id| { 'id' => id, 'body' => 'x' * random.rand(100..2000) } }
  parsed = JSON.parse(JSON.generate(rows))
  parsed.each_with_index { |row, index| CACHE << row['body'] if (index % 100).zero? }
end

finished = Queue.new
16.times do |seed|
  Thread.new do
    random = Random.new(seed)
    3.times do
      job(random)
      Thread.pass
    end
    finished << seed
    loop do
      sleep 0.5
      JSON.generate(['y' * 500] * 20)
    end
  end
end
16.times { finished.pop }
3.times { GC.start }
puts 'DONE'
sleep
