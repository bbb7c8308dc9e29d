import { atLeast } from '../../access/roles.js'
import { decodeScope, type StoreScope } from '../../access/roster/scope.js'
import { keyToId, type PublicKey } from '../../crypto/backend.js'
import { decodeManifest, type Manifest } from '../../log/format/manifest.js'
import { storeManifest } from './manifests.js'
import { type Claim, expect, type Readers, RecordLog, readClaim, readName } from './record-log.js'

export interface Listing {
  readonly manifest: Manifest
  readonly scope: StoreScope
  /** The device that listed it. */
  readonly maker: PublicKey
}

interface WorkspaceRecords {
  NAME: string
  /** An account's name, by its id. */
  PROFILE: string
  /** By a device's id: it has once had all that a peer had of this log. */
  SYNCED: true
  STORE: Listing
  /** By the id of a member certificate that changed a role: the ids of those that it follows. All are in hex. */
  FOLLOWS: readonly string[]
  /** By the id of a member certificate, in hex: its account was removed, and not just given another role. */
  REMOVED: true
  CLAIM: Claim
}

/** What the members of one workspace share, besides its stores. */
export class WorkspaceLog extends RecordLog<WorkspaceRecords> {
  protected get readers(): Readers<WorkspaceRecords> {
    const workspace = this.replica.log.manifest
    return {
      NAME({ actor, value }) {
        expect(actor && atLeast(actor.role, 'admin'))
        return ['', readName(value)]
      },
      PROFILE({ actor, value }) {
        expect(actor)
        return [keyToId(actor.account), readName(value)]
      },
      SYNCED: ({ writer }) => [writer, true],
      STORE({ actor, value, header }) {
        expect(actor && atLeast(actor.role, 'write') && value instanceof Uint8Array)
        const manifest = decodeManifest(value)
        const scope = decodeScope(manifest.scope)
        expect(scope.kind === 'store' && storeManifest(workspace, manifest, scope).id === manifest.id)
        expect(scope.members.length === 0 || scope.members.includes(actor.account))
        return [`${manifest.cid} ${keyToId(actor.account)}`, { manifest, scope, maker: header.writer }]
      },
      FOLLOWS({ actor, key, value }) {
        expect(actor && atLeast(actor.role, 'admin') && key && Array.isArray(value))
        return [key, value.map(String)]
      },
      REMOVED({ actor, key }) {
        expect(actor && atLeast(actor.role, 'admin') && key)
        return [key, true]
      },
      CLAIM: readClaim,
    }
  }
}
