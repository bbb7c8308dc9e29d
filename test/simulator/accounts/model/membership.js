// Rules 1 to 7 of docs/membership.md, written out as plainly as they can be, with none of the product's code.
//
// A `Graph` holds every entry of one log that any machine ever stored, and says what follows from an entry's own past:
// whether it is valid, and under which credentials its writer acts. A `View` is some of those entries, such as one
// disk's, and says which statements stand and which entries count there. An entry that holds a statement also has the
// statement's fields, `above` for the credential that it was issued under, and as a credential its `account` and `role`.
import { decode } from '@ipld/dag-cbor'
import { binary } from '../../model/log.js'
import { decodeStatement, hashOf, isAboutAccount, isRemoval, opOf, STATEMENT_WRITER } from './format.js'

const RANK = { read: 0, write: 1, admin: 2, owner: 3 }
export const atLeast = (role, needed) => RANK[role] >= RANK[needed]
export const manages = (role, other) => atLeast(role, other === 'admin' ? 'owner' : 'admin')
export const isDeviceOrLink = ({ kind }) => kind === 'device' || kind === 'link'
export const chainOf = (placed) => (placed ? [...chainOf(placed.above), placed] : [])

/** Whether a target lies beneath a credential, or beneath the owner's key, with only devices and links in between. */
export const liesBeneath = (target, credential) =>
  isDeviceOrLink(target) && (target.above === credential || (!!target.above && liesBeneath(target.above, credential)))

/** Rule 1. */
function ends(removal, target) {
  if (!removal.targets.includes(target.id)) return false
  if (removal.kind === 'device removal') return liesBeneath(target, removal.above)
  return !isDeviceOrLink(target) && manages(removal.above?.role ?? 'owner', target.role)
}

/** Rule 2. */
export function restsOn(credential) {
  const { kind, above, membership } = credential
  const ofIssuer = (kind === 'link' || kind === 'invite') && above ? restsOn(above) : []
  return [credential, ...(isDeviceOrLink(credential) && membership ? [membership] : []), ...ofIssuer]
}

export const mayCutOff = ({ role, account }, removal) =>
  removal.kind === 'member removal' ? atLeast(role, 'admin') : account === removal.context

function remembered(memory, key, work) {
  if (!memory.has(key)) memory.set(key, work())
  return memory.get(key)
}

export class View {
  #stands = new Map()
  #counts = new Map()
  #removals = new Map()

  constructor(manifest, entries) {
    this.manifest = manifest
    this.entries = entries
    this.statements = entries.filter(({ id }) => id)
    this.credentials = this.statements.filter(({ subject }) => subject)
    this.cutoffs = entries.filter(({ op }) => op === 'cutoff')
  }

  /** The removals that stand and end a credential. */
  removalsOf(credential) {
    return remembered(this.#removals, credential, () =>
      this.statements.filter((placed) => isRemoval(placed) && ends(placed, credential) && this.stands(placed)),
    )
  }

  /** Rule 3. */
  stands(placed) {
    return remembered(
      this.#stands,
      placed,
      () => !placed.above || (this.stands(placed.above) && this.omitting(placed).length === 0),
    )
  }

  /** The removals that void a statement by not listing it. */
  omitting({ id, above }) {
    return (above ? restsOn(above) : []).flatMap((credential) => {
      const removals = this.removalsOf(credential)
      return removals.some(({ listed }) => listed.includes(id)) ? [] : removals
    })
  }

  isLive(credential) {
    return this.stands(credential) && restsOn(credential).every((needed) => this.removalsOf(needed).length === 0)
  }

  get live() {
    return this.credentials.filter((credential) => this.isLive(credential))
  }

  get removals() {
    return this.statements.filter((placed) => isRemoval(placed) && this.stands(placed))
  }

  /** Rule 4, and the keys of links and invites that may write in the log that holds them. */
  acting(key) {
    const held = this.credentials.filter((credential) => credential.subject === key && this.isLive(credential))
    const devices = held.filter(({ kind }) => kind === 'device')
    const guest = { account: 'link', workspace: 'invite' }[this.manifest.kind]
    if (devices.length === 0) return held.filter(({ kind }) => kind === guest)
    const highest = devices.filter(({ role }) => devices.every((other) => atLeast(role, other.role)))
    return highest.filter(({ account }) => highest.every((other) => account <= other.account))
  }

  cutoffsFor({ id }) {
    return this.cutoffs.filter((cutoff) => cutoff.removal === id && this.counts(cutoff))
  }

  completionsOf(removal) {
    const owner = { role: 'owner', account: this.manifest.owner }
    return this.statements.filter(
      (placed) => placed.removal === removal.id && this.stands(placed) && mayCutOff(placed.above ?? owner, removal),
    )
  }

  /** Rule 5. */
  isOpen(removal) {
    return this.cutoffsFor(removal).length === 0 && this.completionsOf(removal).length === 0
  }

  /** Rules 6 and 7: the removals by which an entry is not spared for a credential. */
  voiding(entry, credential) {
    const all = this.removalsOf(credential)
    const considered = entry.op === 'cutoff' ? all.filter(({ listed }) => listed.includes(entry.removal)) : all
    if (considered.length === 0) return all
    const isKept = considered.some((removal) => this.cutoffsFor(removal).some(({ past }) => past.has(entry)))
    return isKept ? [] : considered.filter((removal) => !this.isOpen(removal))
  }

  counts(entry) {
    const countsUnder = (credential) =>
      this.stands(credential) && restsOn(credential).every((needed) => this.voiding(entry, needed).length === 0)
    return remembered(this.#counts, entry, () => (entry.id ? this.stands(entry) : entry.acting.some(countsUnder)))
  }

  /** The entries that count, in log order. */
  get ordered() {
    const compare = (a, b) => a.time - b.time || a.depth - b.depth || (a.hash < b.hash ? -1 : 1)
    return this.entries.filter((entry) => this.counts(entry)).sort(compare)
  }

  /** The entries that count and their ancestors, which every peer must come to hold. */
  get shared() {
    const shared = new Set()
    for (const entry of this.ordered.reverse()) {
      if (!shared.has(entry)) for (const held of [entry, ...entry.past]) shared.add(held)
    }
    return shared
  }
}

export class Graph {
  /** By hash, with parents first. */
  entries = new Map()
  #statements
  #views = new Map()

  /** `statements` has the decoded ones by id, and is shared by the logs of a world. */
  constructor(manifest, statements) {
    this.manifest = manifest
    this.#statements = statements
  }

  viewOf(hashes) {
    return new View(
      this.manifest,
      Array.from(hashes, (hash) => this.entries.get(hash)),
    )
  }

  /** The statements in an entry's past. */
  viewBefore({ past }) {
    const statements = [...this.entries.values()].filter((entry) => entry.id && past.has(entry))
    const key = statements.map(({ number }) => number).join()
    return remembered(this.#views, key, () => new View(this.manifest, statements))
  }

  /** Takes an entry, and says why it must never have been stored, if there is a reason. */
  add({ hash, kind, writer, nonce, time, depth, parents: hashes, payload }) {
    const parents = hashes.map((parent) => this.entries.get(parent))
    if (parents.includes(undefined)) return 'lacks a parent'
    const past = new Set(parents)
    for (const parent of parents) for (const earlier of parent.past) past.add(earlier)
    const entry = { number: this.entries.size, hash, writer, time, depth, payload, past, acting: [] }
    const { op, body, keys, boxes, accounts } = kind === 0 ? { op: 'data' } : decode(payload)
    this.entries.set(hash, Object.assign(entry, { op }))
    if (depth !== 1 + Math.max(0, ...parents.map((parent) => parent.depth))) return 'has the wrong depth'
    if (parents.some((parent) => parent.time > time)) return 'is dated before a parent'
    if (['certify', 'remove', 'complete'].includes(op)) {
      this.#place(entry, body, parents[0])
      const isFixed = writer === STATEMENT_WRITER && nonce === '\0'.repeat(8) && time === 0 && parents.length <= 1
      if (!isFixed || op !== opOf(entry)) return 'holds a statement, and has other fields than the fixed ones'
      return this.#flawOfStatement(entry)
    }
    if (op === 'cutoff') entry.removal = binary(body)
    if (op === 'keys') {
      const holders = [writer, ...boxes.map(([to]) => binary(to))]
      Object.assign(entry, { keys: keys.map(binary), holders, accounts: accounts?.map(binary) ?? [] })
    }
    entry.acting = this.viewBefore(entry).acting(writer)
    return this.#flawOfEntry(entry)
  }

  #place(entry, body, above) {
    const statement = remembered(this.#statements, hashOf(body), () => decodeStatement(body))
    Object.assign(entry, statement, { above })
    if (entry.kind === 'member') Object.assign(entry, { account: entry.subject, membership: entry })
    if (isDeviceOrLink(entry))
      Object.assign(entry, { account: entry.context, role: above?.role ?? 'owner', membership: above?.membership })
  }

  #flawOfStatement(placed) {
    const { manifest } = this
    const { kind, context, issuer, under, above } = placed
    if (!placed.isSigned) return 'holds a forged statement'
    if (!placed.hasConsent) return 'certifies a device without its consent'
    if (issuer !== (above ? above.subject : manifest.owner)) return "is not beneath its issuer's certificate"
    if (under !== (above && isDeviceOrLink(above) ? above.id : undefined)) return 'is under another certificate'
    if (above?.kind === 'link' && kind !== 'device') return 'is more than a link may issue'
    if (above?.kind === 'invite') {
      const isUse = kind === 'member' && placed.role === above.role && context === above.id
      return isUse ? undefined : 'is more than an invite may issue'
    }
    if (isAboutAccount(placed))
      return context === (above?.account ?? manifest.owner) ? undefined : 'names another account'
    if (manifest.kind === 'account') return 'is not about the account of its log'
    if (context !== (above?.membership?.id ?? manifest.workspace)) return 'names another membership'
    const role = above?.role ?? 'owner'
    const isAllowed = kind === 'completion' || manages(role, kind === 'member removal' ? 'write' : placed.role)
    return isAllowed ? undefined : "is beyond its issuer's role"
  }

  #flawOfEntry({ op, acting: [credential], removal: id, past, accounts }) {
    const { kind, members } = this.manifest
    if (!credential) return 'has no credential'
    if (op === 'cutoff') {
      const removal = [...past].find((placed) => placed.id === id && isRemoval(placed))
      if (!removal) return 'is a cutoff for no removal in its past'
      return credential.kind === 'device' && mayCutOff(credential, removal)
        ? undefined
        : 'is a cutoff without the right'
    }
    if (op === 'keys') {
      if (kind === 'store' || (kind === 'account' && accounts.length > 0)) return 'wraps keys in the wrong log'
      return accounts.length === 0 || accounts.includes(credential.account)
        ? undefined
        : 'wraps keys for a list of others'
    }
    if (op !== 'data') return 'is an access entry of format 1'
    if (kind !== 'store') return undefined
    if (!atLeast(credential.role, 'write')) return 'is data by a reader'
    return members.length === 0 || members.includes(credential.account) ? undefined : 'is data by an unlisted account'
  }
}
