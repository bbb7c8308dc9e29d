import { describe, hasCode, PlaitError, toPlaitError } from '../../base/errors.js'
import { FILES } from '../../base/file-limits.js'
import { binaryToHex } from '../../codec/bytes.js'
import type { Hash } from '../../codec/cid.js'
import { type Duty, isRemoved, type Row } from '../../log/files/list-rows.js'
import type { StoredFiles } from '../../log/files/stored-files.js'
import type { FileCalls } from './file-calls.js'
import { KEPT } from './keeper.js'

export interface UploadsOwner {
  readonly isKeepingDevice: boolean
  failed(error: PlaitError): void
  changed(): void
}

/** Asks one keeper to keep files, a few at a time, and notes what it has confirmed. */
export class Uploads {
  /** Why files were last refused. Others go on, so one that is too large for a quota holds up none. */
  readonly failures = new Map<Hash, PlaitError>()
  readonly #files: StoredFiles
  readonly #calls: FileCalls
  readonly #owner: UploadsOwner
  readonly #due = new Set<Hash>()
  readonly #running = new Set<Hash>()
  /** Those of `#running` that are no removals. */
  readonly #adding = new Set<Hash>()

  constructor(files: StoredFiles, calls: FileCalls, owner: UploadsOwner) {
    this.#files = files
    this.#calls = calls
    this.#owner = owner
  }

  get isBusy(): boolean {
    return this.#running.size > 0
  }

  /** Whether this keeper's word ends a duty. Two devices must not each count on the other. */
  settles(duty: Duty): boolean {
    return duty === 'unsent' || (duty === 'promised' && this.#calls.channel.link.isRelay)
  }

  /** Starts with all that this replica owes, and all that has failed. */
  async addOwed(): Promise<void> {
    const { list } = this.#files
    for (const id of [...this.failures.keys()]) this.add(id)
    if (list.totals.unsent === 0 && (list.totals.promised === 0 || !this.settles('promised'))) return
    for (const [id, { duty }] of await list.rows()) if (this.settles(duty) && !this.#running.has(id)) this.add(id)
  }

  add(id: Hash): void {
    this.failures.delete(id)
    this.#due.add(id)
    this.#startMore()
  }

  stop(): void {
    this.#due.clear()
  }

  #startMore(): void {
    for (const id of this.#due) {
      if (this.#running.size >= FILES.uploadsPerStore) return
      if (this.#running.has(id)) continue
      this.#due.delete(id)
      this.#running.add(id)
      void this.#upload(id)
        .catch((error: unknown) => this.#fail(id, error))
        .then(() => {
          this.#running.delete(id)
          this.#adding.delete(id)
          this.#startMore()
          this.#owner.changed()
        })
    }
  }

  #fail(id: Hash, error: unknown): void {
    if (hasCode(error, 'CLOSED') || this.#due.has(id)) return
    const failure = toPlaitError(error, 'STORAGE_FAILED', 'Cannot upload a file')
    this.failures.set(id, failure)
    this.#owner.failed(failure)
  }

  async #upload(id: Hash): Promise<void> {
    const { list } = this.#files
    const { share, channel } = this.#calls
    const statement = await list.statementOf(id)
    const isRemoval = statement?.claim.kind !== 'addition'
    if (!isRemoval) this.#adding.add(id)
    const isOwed = (row: Row): boolean => isRemoved(row) === isRemoval && this.settles(row.duty)
    const before = await list.rowOf(id)
    const request = statement && ({ type: 'fileKeep', isOwed: isOwed(before), statement: statement.bytes } as const)
    const mayAsk = request && (isRemoval || before.copy?.isWhole)
    const [answer] = mayAsk ? await share.uploads.run(() => this.#calls.call(request)) : []
    // Two devices that keep all files may have confirmed this one to each other at the same moment.
    const next = this.#owner.isKeepingDevice && !isRemoval && !channel.link.isRelay ? 'promised' : 'none'
    if (answer === KEPT && isRemoval) {
      // It may have made room for what was refused, or is about to be.
      for (const other of [...this.failures.keys(), ...this.#adding]) this.add(other)
    }
    if (answer === KEPT) return this.#files.setDuty(id, (row) => (isOwed(row) ? next : row.duty))
    const row = await list.rowOf(id)
    if (!isOwed(row)) return
    const file = `The file ${binaryToHex(id)}`
    if (!row.copy?.isWhole) throw new PlaitError('DAMAGED', `${file} is damaged on this device, and cannot be uploaded`)
    const peer = `peer ${describe(channel.link.peerId)}`
    throw new PlaitError('REFUSED', `${file} was not kept by ${peer}, where it may have been removed`)
  }
}
