import type { Range } from '../../base/containers/ranges.js'
import type { PlaitError } from '../../base/errors.js'
import type { CryptoBackend } from '../../crypto/backend.js'
import type { Log } from '../../log/log.js'
import type { FileRequest } from '../link/messages.js'
import type { Receipt } from '../receipts.js'
import type { Reserve } from './quota-reserve.js'

/** What all channels of one log share. It is their view of the `LogReplicator`. */
export interface ReplicatedLog {
  readonly log: Log
  readonly listener: ReplicatorListener
  readonly waiters: ReadonlySet<SyncWaiter>
  readonly files: FileListener | undefined
  readonly channels: ReadonlySet<{ passReceipts(receipts: readonly Receipt[]): void; passStubs(): void }>
}

/** What the replication of a log's files hears of the log's. */
export interface FileListener {
  /** A channel became active, made progress, or ended. */
  channelChanged(channel: object): void
  serve(channel: object, request: FileRequest): Promise<Uint8Array>
}

/** What the owner of a log hears of its replication. */
export interface ReplicatorListener {
  /** Set for a relay, which has no need to hear at once that a device has stored something. */
  readonly allowsDelayedAcks?: boolean
  /** Set for a replica that holds only some payloads. `wanted` gives the missing ones that it should fetch now. */
  readonly partial?: { wanted(): Promise<readonly Range[]> } | undefined
  /** On a relay: how many relays lie between here and the nearest device that has the log open. */
  hops?(): number
  /** A peer that has the log open was found. */
  joined(peerId: string): void
  /** A pack from a peer was refused. */
  rejected(error: PlaitError, peerId: string): void
  failed(error: PlaitError): void
  /** A channel came, went or made progress. */
  changed(): void
  /** Awaited before a peer is told that it is in sync. Never rejects. */
  settle(): Promise<void>
  /** A signal, which is never stored, came from one of the log's peers. Anyone who has the address may have sent it. */
  signalled?(bytes: Uint8Array): void
  /** On a relay: starts the replication of the log's files, since a peer has spoken of them. */
  startFiles?(): FileListener
  /** Throws if a quota has no room for a pack. Otherwise reserves the room, until the returned function is called. */
  claim?(pack: Uint8Array, reserve: Reserve | undefined): () => void
  /** The same for the payloads of stubs. */
  claimPayloads?(bytes: number): () => void
  /** Checks the signatures of packs in place of the backend. */
  verify?: CryptoBackend['verify'] | undefined
}

/** Waits for a peer to have stored the log up to a position, and to have sent all it had then. */
export interface SyncWaiter {
  readonly upTo: number
  resolve(): void
}
