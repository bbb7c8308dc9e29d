import { isPermissionChange } from '../../access/permissions.js'
import { Condition } from '../../base/async/condition.js'
import { cancelAll } from '../../base/async/waiting.js'
import { hasCode, PlaitError, toPlaitError } from '../../base/errors.js'
import { FILES } from '../../base/file-limits.js'
import type { Hash } from '../../codec/cid.js'
import type { Signer } from '../../crypto/backend.js'
import { signAnew } from '../../log/files/admission.js'
import { isListed, type Row } from '../../log/files/list-rows.js'
import type { StoredFile } from '../../log/files/stored-file.js'
import type { StoredFiles } from '../../log/files/stored-files.js'
import type { Log } from '../../log/log.js'
import type { Channel } from '../channel/channel.js'
import type { FileListener } from '../channel/replicated-log.js'
import type { FileRequest } from '../link/messages.js'
import type { LogReplicator } from '../log-replicator.js'
import type { BlockTransfer } from './block-transfer.js'
import { FileChannel } from './file-channel.js'
import { Keeper } from './keeper.js'
import type { ReplicatedFiles } from './replicated-files.js'

export interface FileRole {
  keepsAll: boolean
  isRelay: boolean
  /** A key of this device that may write to the store. */
  signer?(): Signer | undefined
  changed?(): void
}

/** Replicates a store's files, on each channel of its log whose peer knows of files. */
export class FileReplicator implements FileListener, ReplicatedFiles {
  readonly log: Log
  readonly files: StoredFiles
  readonly isRelay: boolean
  readonly keeper: Keeper | undefined
  readonly changed = new Condition()
  /** The listeners that hear how far into a file the peers have taken its chunks. */
  readonly sendListeners = new Set<(id: Hash, bytes: number) => void>()
  readonly #replicator: LogReplicator
  readonly #role: FileRole
  readonly #channels = new Map<Channel, FileChannel>()
  readonly #stopObserving: () => void
  #listedAt = -Infinity
  #signing: 'idle' | 'running' | 'due again' = 'idle'
  #isStopped = false

  constructor(replicator: LogReplicator, files: StoredFiles, role: FileRole) {
    const { log } = replicator
    this.log = log
    this.files = files
    this.isRelay = role.isRelay
    this.keeper = role.keepsAll ? new Keeper(files, log.manifest) : undefined
    this.#replicator = replicator
    this.#role = role
    this.#stopObserving = cancelAll(
      files.list.observe({
        rowChanged: (id, before, after) => this.#rowChanged(id, before, after),
        totalsChanged: () => this.restart(),
        changed: () => this.notify(),
      }),
      log.observe({ onAccessChange: ({ access }) => access.some(isPermissionChange) && this.#permissionsChanged() }),
    )
    replicator.files = this
    for (const channel of replicator.channels) this.channelChanged(channel)
    void this.#signAnew()
  }

  /** The relays come first, since a device's link is likely to be slower and dearer. */
  get channels(): FileChannel[] {
    const relaysFirst = (one: FileChannel, other: FileChannel): number =>
      Number(other.channel.link.isRelay) - Number(one.channel.link.isRelay)
    return [...this.#channels.values()].sort(relaysFirst)
  }

  get isBusy(): boolean {
    for (const { isBusy } of this.#channels.values()) if (isBusy) return true
    return false
  }

  /** Whether a keeper that this side dials may lack a file, and take it later. */
  get isAheadOfUpstream(): boolean {
    return this.channels.some(
      ({ channel, isBusy, failure, uploads }) =>
        channel.link.dialed && (isBusy || failure || uploads.failures.size > 0),
    )
  }

  channelChanged(changed: object): void {
    const channel = changed as Channel
    const known = this.#channels.get(channel)
    const isUsable = channel.phase === 'active' && channel.link.protocol > 1 && !this.#isStopped
    if (isUsable && !known) this.#channels.set(channel, new FileChannel(channel, this))
    if (!isUsable && this.#channels.delete(channel)) known?.close()
    this.changed.notify()
  }

  async serve(channel: object, request: FileRequest): Promise<Uint8Array> {
    const fileChannel = this.#channels.get(channel as Channel)
    if (!fileChannel) throw new PlaitError('CLOSED', 'the store was closed')
    return fileChannel.serve(request)
  }

  /** Starts a new round on each channel, which also tries again what was refused. */
  restart(wantsList = false): void {
    for (const channel of this.#channels.values()) channel.restart(wantsList)
  }

  notify(): void {
    this.changed.notify()
    this.#role.changed?.()
  }

  failed(error: PlaitError): void {
    this.#replicator.listener.failed(error)
  }

  sent({ id, tree }: StoredFile, block: number): void {
    const bytes = block < tree.chunks ? tree.contentBytesIn([{ from: 0, to: block + 1 }]) : 0
    for (const listener of this.sendListeners) listener(id, bytes)
  }

  expects(id: Hash | undefined, asker: BlockTransfer): boolean {
    if (!this.keeper) return false
    if (id === undefined) return this.files.context.runtime.elapsed() - this.#listedAt < FILES.graceMs
    const others = this.channels.flatMap(({ peer, blocks }) => (peer && blocks !== asker ? blocks : []))
    void this.keeper.search(id, others)
    return true
  }

  /** Resolves once nothing that it began still uses the storage. */
  async stop(): Promise<void> {
    const channels = this.channels
    this.#isStopped = true
    this.#stopObserving()
    for (const { channel } of channels) this.channelChanged(channel)
    await this.changed.until(() => this.#signing === 'idle' && !channels.some(({ isBusy }) => isBusy))
    await this.keeper?.idle()
  }

  #rowChanged(id: Hash, before: Row, after: Row): void {
    for (const channel of this.#channels.values()) channel.rowChanged(id, before, after)
    if (before.listing === after.listing || !after.listing) return
    const { permissions } = this.log
    this.#listedAt = this.files.context.runtime.elapsed()
    if (permissions.canVoid && isListed(after) && !permissions.holds(after.listing.signer, 'write'))
      void this.#signAnew()
  }

  /** Either side may now take statements that it has turned down. */
  #permissionsChanged(): void {
    this.restart(true)
    void this.#signAnew()
  }

  async #signAnew(): Promise<void> {
    const { log, files } = this
    if (!log.permissions.canVoid || !this.#role.signer) return
    const wasIdle = this.#signing === 'idle'
    this.#signing = 'due again'
    if (!wasIdle) return
    try {
      while (this.#signing === 'due again' && !this.#isStopped) {
        this.#signing = 'running'
        const signer = this.#role.signer()
        if (signer) await signAnew(files, log.permissions, signer)
      }
    } catch (error) {
      if (!hasCode(error, 'CLOSED')) this.failed(toPlaitError(error, 'STORAGE_FAILED', 'Cannot sign files anew'))
    }
    this.#signing = 'idle'
    this.notify()
  }
}
