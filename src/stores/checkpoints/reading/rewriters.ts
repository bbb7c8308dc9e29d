// How the five built-in types, and custom types that have a `Compactor`, are erased from and compacted.
import { describe, PlaitError } from '../../../base/errors.js'
import { checkText } from '../../../base/options/arguments.js'
import { type Binary, ByteWriter, fromBinary, toBinary } from '../../../codec/bytes.js'
import * as cbor from '../../../codec/cbor.js'
import type { Hash } from '../../../codec/cid.js'
import { decodeText } from '../../../codec/utf8.js'
import { encodeOperation, type Operation, unlessSenseless } from '../../operation.js'
import type { PayloadReader } from '../../read-result.js'
import { KeyedView } from '../../views/keyed-view.js'
import { removedBy, SequenceView } from '../../views/sequence-view.js'
import { SumView } from '../../views/sum-view.js'
import type { InternalView } from '../../views/view.js'
import type { Compactor, Reducer, Rewriter, Rewritten } from '../types.js'

const isValid = (): boolean => true

function keyedRewriter(view: KeyedView): Rewriter {
  const pairsIn = (operation: Operation): [Uint8Array, Uint8Array][] | undefined =>
    unlessSenseless(operation, () => view.pairsIn(operation))
  const without = (operation: Operation, isGone: (key: Binary) => boolean): Rewritten => {
    // Of repeated keys the later wins. A docstore's operation that has no effect may still hold an erased value.
    const pairs = unlessSenseless(operation, () => new KeyedView().pairsIn(operation)) ?? []
    const all = new Map(pairs.map(([key, value]) => [toBinary(key), value]))
    const left = [...all].filter(([key]) => !isGone(key))
    if (left.length === all.size) return 'same'
    if (left.length === 0) return 'nothing'
    const writer = new ByteWriter().bytes(encodeOperation('PUTALL', null, null).subarray(0, -1))
    cbor.writeHead(writer, cbor.MAP, left.length)
    for (const [key, value] of left) cbor.writeHead(writer, cbor.TEXT, key.length).binary(key).bytes(value)
    return writer.view()
  }
  return {
    isValid: (operation) => pairsIn(operation) !== undefined,
    without: (operation, isErased) => without(operation, (key) => isErased(decodeText(fromBinary(key)))),
    createReducer() {
      const written = new Set<Binary>()
      const isOverwritten = (key: Binary): boolean => written.size === written.add(key).size
      return { reduce: (operation) => (pairsIn(operation) ? without(operation, isOverwritten) : 'same') }
    },
  }
}

/** A removal stays, since it is all that tells a change feed of the item's end. */
const feedRewriter: Rewriter = {
  isValid,
  without: (operation, isErased) => (operation.op === 'ADD' && isErased(operation.hash) ? 'nothing' : 'same'),
  createReducer() {
    const removed = new Set<Hash | undefined>()
    const reduce = (operation: Operation): Rewritten => {
      if (operation.op === 'DEL') removed.add(unlessSenseless(operation, ({ value }) => removedBy(value)))
      return operation.op === 'ADD' && removed.delete(operation.header.hash) ? 'nothing' : 'same'
    }
    return { reduce }
  },
}

/** Every write of an eventlog or a counter still shows. A counter's amounts are also smaller than their stubs would be. */
const keepsAll: Rewriter = { isValid, createReducer: () => ({ reduce: () => 'same' }) }

function reducerOf(compactor: Compactor): Reducer {
  return {
    reduce(operation) {
      const left = compactor(operation)
      if (typeof left === 'boolean') return left ? 'same' : 'nothing'
      // A compactor that has forgotten to answer must not cost the write.
      if (typeof left?.key !== 'string' && left?.key !== null)
        throw new PlaitError(
          'INVALID_ARGUMENT',
          `A compactor must give true, false or { op, key, value }, not ${describe(left)}`,
        )
      return encodeOperation(checkText('op', left.op), left.key, left.value)
    },
  }
}

async function rewriterFor(view: InternalView): Promise<Rewriter> {
  if (view.loadRewriter) return view.loadRewriter()
  if (view.createCompactor) return { isValid, createReducer: () => reducerOf(view.createCompactor?.() as Compactor) }
  // A subclass of a view may give its operations another meaning.
  if (view.constructor === KeyedView) return keyedRewriter(view as KeyedView)
  if (view.constructor === SequenceView) return (view as SequenceView).isRemovable ? feedRewriter : keepsAll
  return view.constructor === SumView ? keepsAll : { isValid }
}

const rewriters = new WeakMap<PayloadReader, Rewriter>()

export async function rewriterOf(reader: PayloadReader): Promise<Rewriter> {
  const rewriter = rewriters.get(reader) ?? (await rewriterFor(reader.createView()))
  rewriters.set(reader, rewriter)
  return rewriter
}
