import type { Command } from 'commander'
import { rangeAt } from '../../base/containers/ranges.js'
import { PlaitError } from '../../base/errors.js'
import { type Hash, hashToCid } from '../../codec/cid.js'
import { keyToId } from '../../crypto/backend.js'
import { readChangeset } from '../../database/merge/changeset.js'
import { termsOf } from '../../log/checkpoints/resolve.js'
import { ACCESS } from '../../log/format/entry.js'
import type { Log } from '../../log/log.js'
import type { EntryRef } from '../../log/record.js'
import { entriesIn, newestFirst } from '../../log/traversal.js'
import type { AccessChange } from '../../stores/members/store-access.js'
import { Operation } from '../../stores/operation.js'
import { MISSING, type ReadResult } from '../../stores/read-result.js'
import type { Replica } from '../../stores/replica.js'
import type { Store } from '../../stores/store.js'
import type { Origin, People } from '../accounts/people.js'
import { addCommand, type Flags, whole } from '../flags.js'
import { shortHash, shortId } from '../input.js'
import { peopleIn, replicaOf, withStore } from '../local-peer.js'
import { Graph } from '../log-graph.js'
import { counted, jsonOf, printJsonArray, timeOf } from '../output.js'
import { printTable } from '../print-table.js'

const SUMMARY_CHARACTERS = 200

interface LogFlags extends Flags {
  limit?: number
}

/** What an entry does: its fields for scripts, and a line for people. */
interface EntryEffect {
  fields: object
  summary(): string
}

interface ListedEntry {
  ref: EntryRef
  isVoid: boolean
  effect: EntryEffect
  /** Set in a store of an account or a workspace. */
  origin: Origin | undefined
}

function accessEffect(change: AccessChange | undefined): EntryEffect {
  if (!change) return { fields: { kind: 'keys' }, summary: () => '(hands out keys)' }
  const { hash: _hash, by: _by, time: _time, ...fields } = change
  const { op, role, id = '', target = '', password } = change
  const line = op === 'undo' ? `undo ${shortHash(target)}` : `${op} ${role} ${shortId(id)}`
  return { fields: { kind: 'access', ...fields }, summary: () => (password ? `${line} (a password)` : line) }
}

function changesetText(operation: Operation): string {
  const { drops, definitions, steps } = readChangeset(operation)
  const groups = new Map<string, unknown[]>()
  for (const [collection, ids, ops] of steps) {
    const last = ops.at(-1)?.[0] as string
    const title = `${['insert', 'replace', 'delete'].includes(last) ? last : 'update'} ${collection}`
    const all = groups.get(title) ?? []
    for (const id of ids) all.push(id)
    groups.set(title, all)
  }
  const edits = Array.from(groups, ([title, ids]) =>
    ids.length > 3 ? `${title}: ${counted(ids.length, 'document')}` : `${title} ${ids.map(jsonOf).join(', ')}`,
  )
  const defined = edits.length > 0 ? [] : definitions.map(([name]) => `create ${name}`)
  return [...drops.map((name) => `drop ${name}`), ...defined, ...edits].join('; ')
}

function operationText(operation: Operation, type: string): string {
  const { op, key, value } = operation
  try {
    if (type === 'database') return changesetText(operation)
  } catch {
    // A write that makes no sense is shown as it is.
  }
  if (value instanceof Uint8Array) return `${op} ${key ?? ''} (${counted(value.length, 'byte')})`
  return [op, ...(key === null ? [] : [key]), ...(op === 'DEL' && value === null ? [] : [jsonOf(value)])].join(' ')
}

function dataEffect(readResult: ReadResult, type: string, isPruned: boolean): EntryEffect {
  if (readResult instanceof Operation) {
    const { op, key, value } = readResult
    const summary = (): string => operationText(readResult, type) + (readResult.remnant ? ' (partly pruned)' : '')
    return { fields: { kind: 'write', op, key, value, ...(readResult.remnant && { pruned: true }) }, summary }
  }
  if (readResult === MISSING)
    return { fields: { kind: 'missing' }, summary: () => '(its content is not on this device)' }
  if (isPruned && !readResult) return { fields: { kind: 'pruned' }, summary: () => '(pruned)' }
  if (readResult instanceof PlaitError) return { fields: { kind: 'senseless' }, summary: () => '(makes no sense)' }
  if (readResult) return { fields: { kind: 'encrypted' }, summary: () => '(encrypted)' }
  return { fields: { kind: 'link' }, summary: () => '(joins branches, or is part of a larger write)' }
}

function checkpointEffect({ permissions }: Log, hash: Hash): EntryEffect | undefined {
  const terms = termsOf(permissions.find(hash))
  const target = terms && 'target' in terms ? hashToCid(terms.target) : undefined
  const summary = (): string => (target ? `${terms?.kind} of the checkpoint ${shortHash(target)}` : 'checkpoint')
  return terms && { fields: { kind: target ? terms.kind : 'checkpoint', target }, summary }
}

/** The void entries that no head leads to. */
async function unreachableVoidIn(log: Log): Promise<Hash[]> {
  const hashes: Hash[] = []
  for await (const { entry } of entriesIn(log, log.state.voidRanges.unreachable, { visible: true }))
    hashes.push(entry.hash)
  return hashes
}

async function* entriesOf(
  store: Store,
  { log, reader }: Replica,
  people: People | undefined,
  limit = Infinity,
): AsyncGenerator<ListedEntry> {
  const changes = new Map(store.access.history().map((change) => [change.hash, change]))
  let count = 0
  for await (const ref of newestFirst(log, [...log.state.sortedHeads(), ...(await unreachableVoidIn(log))])) {
    if (count++ >= limit) return
    const { kind, hash } = ref.record.entryAt(ref.position)
    const effect =
      kind === ACCESS
        ? (checkpointEffect(log, hash) ?? people?.effectOf(hash) ?? accessEffect(changes.get(hashToCid(hash))))
        : log.state.checkpoints?.isCarrier(ref.position)
          ? { fields: { kind: 'carrier' }, summary: () => '(data of a checkpoint)' }
          : dataEffect(await reader.read(ref), store.type, !!rangeAt(log.state.checkpoints?.pruned ?? [], ref.position))
    yield { ref, isVoid: log.state.isVoid(ref.position), effect, origin: people?.originOf(ref) }
  }
}

async function* forScripts(entries: AsyncIterable<ListedEntry>): AsyncGenerator<object> {
  for await (const { ref, isVoid, effect, origin } of entries) {
    const { hash, parents, writer, time } = ref.record.entryAt(ref.position)
    yield {
      hash: hashToCid(hash),
      parents: parents.map(hashToCid),
      author: origin?.author ?? keyToId(writer),
      ...(origin && { account: origin.account ?? null }),
      time: origin?.isUndated ? null : timeOf(time),
      void: isVoid,
      ...effect.fields,
    }
  }
}

async function* forPeople(entries: AsyncIterable<ListedEntry>, people: People | undefined): AsyncGenerator<string[]> {
  const graph = new Graph()
  for await (const { ref, isVoid, effect, origin } of entries) {
    const { record, position } = ref
    const { hash, writer, time } = record.entryAt(position)
    const parents = record.parentsAt(position).sort((left, right) => left - right)
    const summary = `${isVoid ? 'VOID ' : ''}${effect.summary()}`
    yield [
      graph.row(position, parents, isVoid ? 'x' : '*'),
      shortHash(hashToCid(hash)),
      origin?.isUndated ? '' : timeOf(time).replace(/\.\d+/, ''),
      shortId(origin?.author ?? keyToId(writer)),
      ...(people ? [people.label(origin?.account)] : []),
      summary.length > SUMMARY_CHARACTERS ? `${summary.slice(0, SUMMARY_CHARACTERS)}…` : summary,
    ]
  }
}

export function addLogCommand(program: Command): void {
  addCommand(
    program,
    'log <store>',
    'show the history, newest first, with authors, branches and void entries',
    'log notes --limit 20',
  )
    .option('-n, --limit <count>', 'show at most this many entries', whole)
    .action((name: string, flags: LogFlags) =>
      withStore(flags, name, async (store, peer) => {
        const people = await peopleIn(peer, store)
        const entries = entriesOf(store, replicaOf(peer, store), people, flags.limit)
        if (flags.json) return printJsonArray(forScripts(entries))
        return printTable(
          ['', 'HASH', 'TIME', 'AUTHOR', ...(people ? ['ACCOUNT'] : []), 'CHANGE'],
          forPeople(entries, people),
        )
      }),
    )
}
