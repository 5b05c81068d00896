# frozen_string_literal: true

# Two Sidekiq processes do plain, delayed, retried and dying jobs: REDIS_URL=... ruby sidekiq_jobs.rb

require 'sidekiq'
require 'sidekiq/api'

Redis.silence_deprecations = true
Sidekiq.options[:poll_interval_average] = 0.1

# It adds to a sum.
class Adding
  include Sidekiq::Worker

  def perform(number)
    Sidekiq.redis { |redis| redis.incrby('sum', number) }
  end
end

# It fails until it has been tried so often, and has one more try.
class Stubborn
  include Sidekiq::Worker
  sidekiq_options retry: 1

  def perform(name, needed)
    raise 'not yet' if Sidekiq.redis { |redis| redis.incr(name) } < needed
  end
end

def wait_until(what)
  1200.times { yield ? (return nil) : sleep(0.05) }
  raise "it never came to pass that #{what}"
end

def main
  workers = Array.new(2) { spawn('sidekiq', '-r', File.expand_path(__FILE__), '-c', '3') }
  wait_until('both are listed') { Sidekiq::ProcessSet.new.size == 2 }
  Adding.perform_in(0.5, 1000)
  Adding.perform_bulk((1..100).map { |number| [number] })
  [['twice', 2], ['never', 9]].each { |arguments| Stubborn.perform_async(*arguments) }
  wait_until('both wait for a retry') { Sidekiq::RetrySet.new.size == 2 }
  Sidekiq::RetrySet.new.retry_all
  wait_until('all have run') { Sidekiq.redis { |redis| redis.mget('sum', 'twice') } == %w[6050 2] }
  wait_until('the other has failed again') { Sidekiq::RetrySet.new.size + Sidekiq::DeadSet.new.size == 1 }
  Sidekiq::RetrySet.new.kill_all
  raise 'it is not among the dead' unless Sidekiq::DeadSet.new.map(&:args) == [['never', 9]]

  # What the dashboard asks.
  raise 'a queue is not empty' unless Sidekiq::Queue.all.map(&:size) == [0] && Sidekiq::Stats.new.scheduled_size.zero?
  raise 'the history is short' unless Sidekiq::Stats::History.new(7).processed.size == 7

  shown = Sidekiq.redis_info.values_at('redis_version', 'uptime_in_days', 'used_memory_human', 'used_memory_peak_human')
  raise "INFO lacks a field: #{shown}" unless shown.all? && Sidekiq.redis_info['maxmemory_policy'] == 'noeviction'
ensure
  workers&.each { |pid| Process.kill('KILL', pid) }
end

main if $PROGRAM_NAME == __FILE__
