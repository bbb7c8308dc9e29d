// A relay and two devices, each in its own process: load, sync, edit apart, and merge.
import { deepStrictEqual } from 'node:assert'
import { fork, spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { createInterface } from 'node:readline'
import { fileURLToPath } from 'node:url'

const COMMAND = fileURLToPath(new URL('../../dist/cli/main.js', import.meta.url))
const root = mkdtempSync(join(tmpdir(), 'plaitdb-demo-'))
const running = new Set()

process.on('exit', () => {
  for (const child of running) child.kill('SIGKILL')
  rmSync(root, { recursive: true, force: true, maxRetries: 5 })
})
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit(1))

/** Gives the function that ends the process. If it ends by itself, the demo fails. */
function watch(child, name, end) {
  running.add(child)
  const exited = once(child, 'exit').then(() => {
    if (running.delete(child)) throw new Error(`The ${name} stopped unexpectedly`)
  })
  return () => {
    running.delete(child)
    end()
    return exited
  }
}

async function startRelay(port) {
  const args = [COMMAND, 'relay', '--port', port, '--directory', join(root, 'relay')]
  const child = spawn(process.execPath, args, { stdio: ['ignore', 'pipe', 'inherit'] })
  const stop = watch(child, 'relay', () => child.kill('SIGTERM'))
  const [url] = await once(createInterface({ input: child.stdout }), 'line')
  return { url, stop }
}

function showProgress(fraction) {
  const bar = `   [${'#'.repeat(Math.floor(fraction * 40)).padEnd(40, '.')}] ${Math.floor(fraction * 100)}%`
  if (process.stdout.isTTY) process.stdout.write(`\r${bar}${fraction === 1 ? '\n' : ''}`)
  else if (fraction === 1) console.log(bar)
}

async function startDevice(name, url) {
  const child = fork(new URL('./device.js', import.meta.url), [join(root, name), url])
  const stop = watch(child, name, () => child.disconnect())
  let answered
  const answer = () =>
    new Promise((resolve) => {
      answered = resolve
    })
  child.on('message', ({ progress, result }) => (progress === undefined ? answered(result) : showProgress(progress)))
  return { name, id: await answer(), ask: (...step) => child.send(step) && answer(), stop }
}

async function timed(work, describe) {
  const start = performance.now()
  const count = await work()
  console.log(
    `   ${count.toLocaleString('en')} cities ${describe} in ${((performance.now() - start) / 1000).toFixed(1)} s`,
  )
  return count
}

let relay = await startRelay('0')
const devices = await Promise.all(['laptop', 'phone'].map((name) => startDevice(name, relay.url)))
const [laptop, phone] = devices
const address = await laptop.ask('create', phone.id)
console.log(
  `1. A relay listens on ${relay.url}. The laptop creates a store that it and the phone may write:\n   ${address}`,
)

console.log('\n2. The laptop loads cities.json (data from GeoNames, https://www.geonames.org, CC BY 4.0).')
const total = await timed(() => laptop.ask('load'), 'signed, stored and sent to the relay')

console.log('\n3. The phone opens the address.')
await timed(() => phone.ask('join', address, total), 'verified and readable')

console.log('\n4. The relay stops, and both devices edit.')
await relay.stop()
const first = await laptop.ask('edit', { 'PT/Lisbon': 'seen on the laptop', 'JP/Kyoto': 'go in spring' })
console.log(`   laptop (${first}): notes on Lisbon and Kyoto`)
const second = await phone.ask('edit', { 'KE/Nairobi': 'seen on the phone', 'JP/Kyoto': 'go in autumn' }, 'NO/Oslo')
console.log(`   phone (${second}): notes on Nairobi and, later than the laptop, on Kyoto; deletes Oslo`)

console.log('\n5. The relay comes back.')
relay = await startRelay(new URL(relay.url).port)
for (const device of [laptop, phone, laptop]) await device.ask('sync')
const reports = await Promise.all(devices.map((device) => device.ask('report')))
for (const [index, { head, count, notes }] of reports.entries()) {
  console.log(
    `   ${devices[index].name}: ${count.toLocaleString('en')} cities; ${notes.join('; ')}\n   head hash ${head}`,
  )
}
deepStrictEqual(reports[0], reports[1])
deepStrictEqual([reports[0].count, reports[0].notes.length], [total - 1, 3])
console.log('\nBoth devices hold the same entries and show the same result.')

await Promise.all(devices.map((device) => device.stop()))
await relay.stop()
