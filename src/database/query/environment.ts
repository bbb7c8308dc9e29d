import { type Runtime, systemRuntime } from '../../base/runtime.js'
import type { Document } from '../merge/compare.js'
import { BINARY, type Collation } from './collation/collation.js'
import type { TextIndex } from './text/text-index.js'

/** What a filter, an expression or a pipeline depends on, besides its documents. */
export interface Environment {
  readonly collation: Collation
  /** A field that equals a value only if it is the same, whatever the collation: the primary key, under a locale. */
  readonly exactField?: string
  /** Says which fields `$text` searches. */
  readonly textIndex?: TextIndex
  /** The call's `let`, as it was given. */
  readonly variables?: Document
  /** The value of `$$NOW`. */
  readonly now?: Date
  readonly runtime?: Runtime
}

export const PLAIN: Environment = { collation: BINARY }

/** From 0 up to 1, without 1. */
export function randomFraction({ runtime = systemRuntime }: Environment): number {
  return runtime.randomBytes(6).reduce((fraction, byte) => (fraction + byte) / 256, 0)
}
