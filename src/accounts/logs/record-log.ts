import type { Actor } from '../../access/permissions.js'
import { ACCOUNTS } from '../../base/account-limits.js'
import { malformed } from '../../base/errors.js'
import { keyToId, type PublicKey, type Signer } from '../../crypto/backend.js'
import { splitPayload } from '../../log/format/chunking.js'
import type { Keyring } from '../../stores/encryption/keyring.js'
import { encodeOperation, type Operation } from '../../stores/operation.js'
import type { Replica } from '../../stores/replica.js'
import { Store, type StoreContext } from '../../stores/store.js'
import type { View } from '../../stores/views/view.js'

/** What a record says, and who said it. */
export interface Recorded<Value> {
  readonly value: Value
  readonly order: string
  /** Unset for the key of a link or an invite. */
  readonly actor: Actor | undefined
}

/**
 * For each kind of record, reads one and gives the key to file it under. It throws if the writer may not make it. Of
 * the records with one key the latest counts, so a key that holds the writer or a digest cannot be overwritten by others.
 */
export type Readers<Records> = {
  readonly [Kind in keyof Records]: (operation: Operation) => [key: string, value: Records[Kind]]
}

/** A joiner's word that it is about to use a link, or has given way to another. */
export interface Claim {
  readonly link: PublicKey
  readonly claimant: string
  readonly isActive: boolean
}

export function expect(holds: unknown): asserts holds {
  if (!holds) throw malformed('it is a record that its writer may not make, or is of the wrong form')
}

export function readName(value: unknown): string {
  expect(typeof value === 'string' && value.length <= ACCOUNTS.nameBytes)
  return value
}

export function readClaim({ header, actor, key, value, writer }: Operation): [string, Claim] {
  expect(!actor && key && typeof value === 'boolean')
  return [`${writer} ${key}`, { link: header.writer, claimant: key, isActive: value }]
}

class RecordView implements View {
  readonly byKind = new Map<string, Map<string, Recorded<unknown>>>()
  readonly #readers: Readers<Record<string, unknown>>

  constructor(readers: Readers<Record<string, unknown>>) {
    this.#readers = readers
  }

  apply(operation: Operation): void {
    const { op, order, actor } = operation
    // A later version may add kinds of record.
    if (!Object.hasOwn(this.#readers, op)) return
    const [key, value] = this.#readers[op](operation)
    const records = this.byKind.get(op) ?? new Map<string, Recorded<unknown>>()
    this.byKind.set(op, records)
    if ((records.get(key)?.order ?? '') < order) records.set(key, { value, order, actor })
  }
}

/** An account log or a workspace log: statements and keys, and small records beside them. */
export abstract class RecordLog<Records extends { CLAIM: Claim }> extends Store<RecordView> {
  static override readonly optionNames: readonly string[] = []
  readonly replica: Replica
  /** Called when the records, the statements or the sync status may have changed. */
  changed: () => void = () => {}

  constructor(context: StoreContext) {
    super(context)
    this.replica = context.replica
    if (context.past) return
    context.replica.extension = { onViewUpdated: () => this.changed(), closing: () => {} }
    context.replica.events.on('status', () => this.changed())
  }

  protected abstract get readers(): Readers<Records>

  get keyring(): Keyring {
    return this.replica.membership.keyring as Keyring
  }

  find<Kind extends keyof Records & string>(kind: Kind, key = ''): Records[Kind] | undefined {
    return this.view.byKind.get(kind)?.get(key)?.value as Records[Kind] | undefined
  }

  /** In log order. */
  records<Kind extends keyof Records & string>(kind: Kind): Recorded<Records[Kind]>[] {
    const found = [...(this.view.byKind.get(kind)?.values() ?? [])] as Recorded<Records[Kind]>[]
    return found.sort((left, right) => (left.order < right.order ? -1 : 1))
  }

  async record(kind: keyof Records & string, key: string | null, value: unknown): Promise<void> {
    await this.write(kind, key, value)
  }

  /** A claim is signed by the link's own key, so that only a holder of the link can get in another's way. */
  claim(link: Signer, claimant: PublicKey, isActive: boolean): Promise<void> {
    const payload = encodeOperation('CLAIM', keyToId(claimant), isActive)
    return this.replica.membership.writeAccess((batch) => {
      for (const part of splitPayload(this.keyring.seal(batch, link, payload))) batch.write(part, link)
    })
  }

  /** Hands this device's keys to all who lack them. */
  async shareKeys(): Promise<void> {
    const { membership } = this.replica
    const signer = membership.holder('write')?.signer
    if (signer && this.keyring.gap(signer) !== 'none')
      await membership.writeAccess((batch) =>
        this.keyring.share(batch, membership.signerFor('write', batch.permissions)),
      )
  }

  protected override createView(): RecordView {
    return new RecordView(this.readers as Readers<Record<string, unknown>>)
  }
}
