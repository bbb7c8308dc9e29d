// Each excess meets a new relay, whose heap is capped, while two real peers go on using it.
import { ok } from 'node:assert'
import { fork } from 'node:child_process'
import { once } from 'node:events'
import { setTimeout as after } from 'node:timers/promises'
import { EXCESSES, queryOf } from './excesses.js'
import { inTime, latencyText, table, whole } from './figures.js'
import { startRelay } from './servers.js'
import { startWitness } from './witness.js'

const LEAST_MS = 10_000

async function attempt(name, { reason, flags = [], witnessTenant }) {
  const relay = await startRelay(...flags)
  const client = fork(new URL('./excesses.js', import.meta.url), [name, relay.url])
  await once(client, 'message')
  const query = witnessTenant ? await queryOf(witnessTenant) : ''
  const stopWitness = await startWitness(relay.url + query, reason !== 'totalBytes')
  client.send('go')
  let status
  do {
    await after(status ? 1000 : LEAST_MS)
    status = await relay.status()
  } while (reason && !(reason === 'slowed' ? status.slowedMs : status.refusals[reason]))
  const latency = await stopWitness()
  ok(client.exitCode === null, 'The client has failed')
  const peak = relay.peakMb()
  client.kill('SIGKILL')
  await relay.stop()
  const bound = status.limits.memoryBytes / 1e6
  ok(peak <= bound, `The peak of ${whole(peak)} MB is above memoryBytes, ${whole(bound)} MB`)
  const answers = [...Object.keys(status.refusals).map(() => 'refused'), ...(status.slowedMs > 0 ? ['slowed'] : [])]
  return [[...new Set(answers)].join(', ') || 'held back', `${whole(peak)} MB`, latencyText(latency)]
}

export async function limits(isChosen) {
  const row = table('Excess, or the limit that is passed', 'It is', 'Peak memory', "Another pair's latency, p50 / p99")
  for (const [name, excess] of Object.entries(EXCESSES)) {
    if (isChosen(name)) row(name, ...(await inTime(name, attempt(name, excess))))
  }
}
