import { decodeScope } from '../../access/roster/scope.js'
import { decodeStatement, type Statement } from '../../access/roster/statement.js'
import { ACCOUNTS } from '../../base/account-limits.js'
import { decodeManifest, type Manifest } from '../../log/format/manifest.js'
import type { Operation } from '../../stores/operation.js'
import { type Claim, expect, type Readers, RecordLog, readClaim, readName } from './record-log.js'

/** A workspace that the account has made or joined, with the relays that its invite named. */
export interface WorkspaceRecord {
  readonly manifest: Manifest
  readonly name: string
  readonly relays: readonly string[]
}

export interface AdoptedRecord {
  readonly manifest: Manifest
  /** The account's member certificate, by the store's owner. */
  readonly certificate: Statement
}

interface AccountRecords {
  NAME: string
  /** A device's name, by its id. */
  DEVICE: string
  /** What a device keeps of the link that added it, by its id: the relays, and the link's secret sealed for that device. */
  LINKED: { readonly relays: readonly string[]; readonly sealed: Uint8Array }
  WORKSPACE: WorkspaceRecord
  ADOPTED: AdoptedRecord
  /** A device removal was issued with a workspace's statements in view, or has its cutoff in an adopted store. */
  COVERED: true
  CLAIM: Claim
}

function fieldsOf({ actor, value }: Operation): Record<string, unknown> {
  expect(actor && typeof value === 'object' && value)
  return value as Record<string, unknown>
}

function readBytes(value: unknown): Uint8Array {
  expect(value instanceof Uint8Array)
  return value
}

function readRelays(value: unknown): string[] {
  expect(
    Array.isArray(value) && value.length <= ACCOUNTS.relaysPerLink && value.every((url) => typeof url === 'string'),
  )
  return value
}

// Workspaces and adopted stores are filed under their entry, so that a stolen device cannot hide them from a recovery.
const READERS: Readers<AccountRecords> = {
  NAME: (operation) => ['', readName(fieldsOf(operation).name)],
  DEVICE: (operation) => [operation.writer, readName(fieldsOf(operation).name)],
  LINKED(operation) {
    const { relays, sealed } = fieldsOf(operation)
    return [operation.writer, { relays: readRelays(relays), sealed: readBytes(sealed) }]
  },
  WORKSPACE(operation) {
    const { manifest: bytes, name, relays } = fieldsOf(operation)
    const manifest = decodeManifest(readBytes(bytes))
    expect(decodeScope(manifest.scope).kind === 'workspace')
    return [operation.hash, { manifest, name: readName(name), relays: readRelays(relays) }]
  },
  ADOPTED(operation) {
    const { manifest, certificate } = fieldsOf(operation)
    return [
      operation.hash,
      { manifest: decodeManifest(readBytes(manifest)), certificate: decodeStatement(readBytes(certificate)) },
    ]
  },
  COVERED({ actor, key, writer }) {
    expect(actor && key)
    return [`${key} ${writer}`, true]
  },
  CLAIM: readClaim,
}

/** What the devices of one account share. */
export class AccountLog extends RecordLog<AccountRecords> {
  protected get readers(): Readers<AccountRecords> {
    return READERS
  }
}
