// What the log can do to a document. This set, and what each does in `apply-op.ts`, is part of the format.
import { describe, malformed } from '../../base/errors.js'
import { FORMAT } from '../../base/limits.js'
import { isPlainObject } from '../../codec/value-encoder.js'
import { type Document, depthOf, type Path } from './compare.js'

/** Holds the version of the schema that a document was written for. Without it, the version is 0. */
export const VERSION_FIELD = '__version'

/** The path of the document itself. */
export const WHOLE: Path = []

export type Direction = 1 | -1

/** What to sort by. The empty path is the item itself. */
export type SortKeys = readonly (readonly [Path, Direction])[]

export type Op = Readonly<
  | [name: 'insert' | 'ensure' | 'replace', path: Path, doc: Document]
  | [name: 'delete' | 'unset', path: Path]
  | [name: 'upgrade', path: Path, from: number, ops: readonly Op[]]
  | [name: 'set' | 'min' | 'max', path: Path, value: unknown]
  | [name: 'inc' | 'mul', path: Path, amount: number | bigint]
  | [name: 'rename', path: Path, to: Path]
  | [name: 'push', path: Path, values: readonly unknown[], position: number | null]
  | [name: 'add' | 'pull', path: Path, values: readonly unknown[]]
  | [name: 'pop', path: Path, end: Direction, value: unknown]
  | [name: 'slice', path: Path, count: number]
  | [name: 'sort', path: Path, keys: SortKeys]
  // A series of `inc`. It is never in the log, only in a document's history (see `squash.ts`).
  | [name: 'sum', path: Path, amountsAndCounts: readonly (number | bigint)[]]
>

type Check = (value: unknown, path: Path) => boolean

const isPath = (value: unknown): value is Path =>
  Array.isArray(value) && value.length <= FORMAT.documentDepth && value.every((step) => typeof step === 'string')
const isDirection = (value: unknown): boolean => value === 1 || value === -1

/** Whether a value at this path keeps the document within its depth. */
export const fitsAt: Check = (value, path) => path.length + depthOf(value) <= FORMAT.documentDepth

export const isAmount = (value: unknown): value is number | bigint =>
  typeof value === 'bigint' ? BigInt.asIntN(FORMAT.arithmeticBits, value) === value : Number.isFinite(value)

/** Whether one path is the other, or lies within it. */
export const overlap = (left: Path, right: Path): boolean =>
  left.every((step, index) => index >= right.length || step === right[index])

const isDocument: Check = (value, path) => isPlainObject(value) && fitsAt(value, path)
const isList: Check = (value, path) => Array.isArray(value) && fitsAt(value, path)
const isScalar: Check = (value) => depthOf(value) === 0
const isSortKey = (key: unknown): boolean =>
  Array.isArray(key) && key.length === 2 && isPath(key[0]) && isDirection(key[1])
const isAssignment = (op: unknown): boolean => Array.isArray(op) && (op[0] === 'set' || op[0] === 'unset') && isOp(op)

const ON_DOCUMENTS = new Map<unknown, Check[]>([
  ['insert', [isDocument]],
  ['ensure', [isDocument]],
  ['replace', [isDocument]],
  ['delete', []],
  ['upgrade', [Number.isSafeInteger, (ops) => Array.isArray(ops) && ops.every(isAssignment)]],
])

const ON_FIELDS = new Map<unknown, Check[]>([
  ['set', [fitsAt]],
  ['unset', []],
  ['min', [isScalar]],
  ['max', [isScalar]],
  ['inc', [isAmount]],
  ['mul', [isAmount]],
  ['rename', [(to, from) => isPath(to) && !overlap(from, to)]],
  ['push', [isList, (position) => position === null || Number.isSafeInteger(position)]],
  ['add', [isList]],
  ['pull', [Array.isArray]],
  ['pop', [isDirection, () => true]],
  ['slice', [Number.isSafeInteger]],
  ['sort', [(keys) => Array.isArray(keys) && keys.every(isSortKey)]],
])

function isOp(op: unknown[]): boolean {
  const path = op[1]
  if (!isPath(path)) return false
  const checks = (path.length === 0 ? ON_DOCUMENTS : ON_FIELDS).get(op[0])
  return checks?.length === op.length - 2 && checks.every((check, index) => check(op[index + 2], path))
}

/** Throws `MALFORMED` unless the log may hold these. */
export function checkOps(ops: unknown): asserts ops is Op[] {
  if (!Array.isArray(ops) || ops.length === 0) throw malformed('an edit has no operations')
  for (const op of ops) {
    if (!Array.isArray(op) || !isOp(op)) throw malformed(`an operation ${describe(op?.[0])} is unknown or ill-formed`)
  }
}

/** The top-level fields that an operation on a field may change. */
export function fieldsOf(op: Op): string[] {
  return op[0] === 'rename' ? [op[1][0], op[2][0]] : [op[1][0]]
}
