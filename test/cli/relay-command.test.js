import { expect, test } from 'vitest'
import { runCommand } from '../support/processes.js'
import { directory, failure, next, startPeer } from '../support/world.js'

test.each(['SIGTERM', 'SIGINT'])('prints its URL, asks for its token, and stops cleanly on %s', async (signal) => {
  const relay = runCommand(['relay', '--port', '0', '--directory', directory(), '--token', 'secret'])
  const url = await relay.line(0)
  expect(url).toMatch(/^ws:\/\/127\.0\.0\.1:\d+$/)
  const peer = await startPeer()
  expect((await failure(peer.connect(url))).code).toBe('UNAUTHORIZED')
  await peer.connect(`${url}?token=secret`)
  await (await peer.counter('count')).synced()
  const [[{ error }], ended] = await Promise.all([next(peer.events, 'disconnect'), relay.kill(signal)])
  expect([ended, relay.lines, relay.stderr]).toEqual([{ code: 0, signal: null }, [url], ''])
  expect(error.message).toMatch(/is stopping/)
})

test.each([
  [['relay', '--port', 'http'], /A port is a number/],
  [['relay', '--port', '0', '--peer', 'nowhere'], /^error: A peer must be a URL/],
  [['relay', '--colour\u001b[2J'], /unknown option '--colour\\u001b\[2J'/],
  [['dance'], /unknown command/],
])('%j fails with a message and no stack trace', async (args, message) => {
  const command = runCommand(args, { cwd: directory() })
  expect((await command.ended).code).toBe(1)
  expect(command.stderr).toMatch(message)
  expect(command.stderr).not.toMatch(/\n\s+at /)
})
