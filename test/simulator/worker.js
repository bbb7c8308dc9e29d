// Runs seeds as its parent hands them out.
import { createPublicKey, verify } from 'node:crypto'
import { register } from 'node:module'
import { inspect } from 'node:util'

const { breakages, damageKinds, trace, kind } = JSON.parse(process.argv[2])
if (breakages) register('./breakages.js', import.meta.url, { data: breakages })
const { backend, loadSodium } = await import('../../dist/crypto/backend-node.js')
const { DATABASE, LOCAL } = await import('../../dist/base/limits.js')
const { CHECKPOINTS } = await import('../../dist/base/checkpoint-limits.js')
const { SYNC } = await import('../../dist/base/sync-limits.js')
// Code that loads on demand would take real time.
const { loadJoin } = await import('../../dist/peer/plaitdb.js')
const { loadHistory, loadInvitations, loadEncryption } = await import('../../dist/stores/replica.js')
const { loadSync } = await import('../../dist/sync/lazy-sync-manager.js')
const { loadReattach } = await import('../../dist/log/log.js')
const { loadScrub } = await import('../../dist/log/log-writer.js')
const { loadBackground } = await import('../../dist/peer/setup.js')
const { loadIncoming } = await import('../../dist/transport/network.js')
const { loadVoidScan } = await import('../../dist/log/validation/access-effects.js')
const { loadChanges } = await import('../../dist/stores/changes/load.js')
const { loadHistory: loadDatabaseHistory } = await import('../../dist/database/history/calls.js')
await Promise.all([
  loadChanges(),
  loadDatabaseHistory(),
  loadVoidScan(),
  loadIncoming(),
  loadBackground(),
  loadHistory(),
  loadScrub(),
  loadReattach(),
  loadJoin(),
  loadInvitations(),
  loadEncryption(),
  loadSync(),
])

const sodium = loadSodium()

async function loadStoresWorld() {
  const { World } = await import('./world.js')
  return (seed, tracer) => new World(seed, damageKinds, tracer)
}

async function loadAccountsWorld() {
  const { prepare } = await import('./accounts/prepare.js')
  await prepare({ sodium, hasBreakages: Boolean(breakages) })
  const { AccountsWorld } = await import('./accounts/world.js')
  return (seed, tracer) => new AccountsWorld(seed, tracer)
}

async function loadCheckpointsWorld() {
  const { prepare } = await import('./checkpoints/prepare.js')
  await prepare()
  const { CheckpointsWorld } = await import('./checkpoints/world.js')
  return (seed, tracer) => new CheckpointsWorld(seed, tracer)
}

const createWorld = await { stores: loadStoresWorld, accounts: loadAccountsWorld, checkpoints: loadCheckpointsWorld }[
  kind
]()

function isSigned(publicKey, message, signature) {
  if (sodium) return sodium.crypto_sign_verify_detached(signature, message, publicKey)
  const key = { kty: 'OKP', crv: 'Ed25519', x: publicKey.toString('base64url') }
  return verify(null, message, createPublicKey({ key, format: 'jwk' }), signature)
}

// Node checks signatures on threads, which finish in any order. Here it is the same check, in line, and once each.
const verdicts = new Map()
backend.verify = async (publicKey, message, signature) => {
  const all = Buffer.concat([Buffer.from(publicKey, 'latin1'), message, signature])
  const name = all.toString('latin1')
  if (!verdicts.has(name)) verdicts.set(name, isSigned(all.subarray(0, 32), message, signature))
  return verdicts.get(name)
}

// A world has a few hundred entries. Every other one shrinks the local bounds, to reach what large logs reach.
const BOUNDS = [LOCAL, SYNC, DATABASE, CHECKPOINTS].map((group) => [group, { ...group }])
const SMALL = {
  packEntries: 5,
  snapshotOnReplayEntries: 5,
  pageBytes: 600,
  packsWhileBehind: 3,
  readBytes: 600,
  coalescedEntries: 3,
  tailRecords: 2,
  packsInFlight: 2,
  delayedAckPacks: 2,
  firstReconciledEntries: 2,
  firstOfferEntries: 1,
  snapshotAfterBytes: 500,
  snapshotOnCloseEntries: 2,
  stateSavedEveryCommitBytes: 100,
  segmentBytes: 200,
  cacheBytes: 1500,
  flushBytes: 700,
  openingRatio: 2,
  stepsBetweenFlushes: 2,
  leastFlushEntries: 2,
  smallRunBytes: 200,
  writeStepBytes: 400,
  readAheadBytes: 400,
  preloadStepBytes: 400,
  documentsPerStep: 2,
  tombstonesPerGap: 1,
  mostDeltas: 3,
  writesPerCommit: 3,
  skippedNames: 2,
  askedPayloads: 2,
  partBytes: 150,
  carrierBytes: 200,
  cachedCarriers: 1,
  voidParents: 2,
  replacedBytes: 500,
}

const show = (word) =>
  typeof word === 'string'
    ? word
    : inspect(word, { breakLength: Infinity, depth: 0, maxArrayLength: 0, maxStringLength: 40 })
let world
// Long work gives the event loop a turn, in which fake time must not run on.
globalThis.setImmediate = (callback) => world.clock.after(0, callback)
process.on('unhandledRejection', (error) => world.fail(error))
process.on('message', async ({ seed, rule }) => {
  globalThis.brokenRule = rule
  verdicts.clear()
  for (const [group, usual] of BOUNDS) Object.assign(group, usual, seed % 2 ? SMALL : {})
  world = createWorld(seed, trace && ((...words) => console.log(words.map(show).join(' '))))
  const result = await world.run().catch((error) => ({ failure: trace ? inspect(error, { depth: 6 }) : error.message }))
  process.send({ seed, ...result })
})
process.send({})
