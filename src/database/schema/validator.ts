import type { StandardSchemaV1 } from '@standard-schema/spec'
import { type MaybeAsync, settle } from '../../base/async/maybe-async.js'
import { describe, PlaitError, printable, toPlaitError } from '../../base/errors.js'
import { takeDocument } from '../engine/input.js'
import { copy, type Document, fieldOf, type Path } from '../merge/compare.js'
import { nameOf } from '../query/paths.js'
import { type DeclaredSchema, toStandardSchema } from './json-schema.js'

/** One way in which a document fails its schema. */
export interface Issue {
  /** The steps to the field. It is empty for the document as a whole. */
  readonly path: Path
  readonly message: string
}

export interface ValidationResult {
  readonly issues: readonly Issue[]
  /** The document as the schema gives it back, if it has no issues. */
  readonly output?: Document
}

const SHOWN_ISSUES = 5

export function isStandardSchema(schema: unknown): schema is StandardSchemaV1 {
  return typeof (schema as StandardSchemaV1 | undefined)?.['~standard']?.validate === 'function'
}

/** Its `cause` is the list of issues. */
export function invalidDocument(subject: string, collection: string, issues: readonly Issue[]): PlaitError {
  const shown = issues
    .slice(0, SHOWN_ISSUES)
    .map(({ path, message }) => (path.length > 0 ? `${nameOf(path)}: ` : '') + printable(message.slice(0, 400)))
  if (issues.length > SHOWN_ISSUES) shown.push(`and ${issues.length - SHOWN_ISSUES} more`)
  const message = `${subject} does not fit the schema of ${describe(collection)}. ${shown.join('; ')}`
  return new PlaitError('INVALID_DOCUMENT', message, { cause: issues })
}

function issueOf({ path = [], message }: StandardSchemaV1.Issue): Issue {
  return { path: Array.from(path, (step) => String(typeof step === 'object' ? step.key : step)), message }
}

/**
 * A collection's schema. A strict schema would refuse the fields that the collection manages, such as `_id`, unless it
 * listed them. So each is hidden from the schema until the schema turns out to know it.
 */
export class Validator {
  readonly #schema: StandardSchemaV1
  readonly #known = new Set<string>()
  readonly #listsFields: boolean

  constructor(schema: StandardSchemaV1 | DeclaredSchema) {
    this.#schema = isStandardSchema(schema) ? schema : toStandardSchema(schema)
    const listed = isStandardSchema(schema) ? (schema as { shape?: unknown }).shape : schema.properties
    for (const field of Object.keys(listed ?? {})) this.#known.add(field)
    this.#listsFields = this.#known.size > 0
  }

  /** Whether the schema is known not to have this field. False for a schema whose fields cannot be listed. */
  lacks(field: string): boolean {
    return this.#listsFields && !this.#known.has(field)
  }

  /** `supply` gives a managed field that the schema demands and the document lacks, if it can. */
  *check(doc: Document, managed: readonly string[], supply?: (field: string) => unknown): MaybeAsync<ValidationResult> {
    const input = copy(doc)
    const hidden = managed.filter((field) => !this.#known.has(field) && Object.hasOwn(doc, field))
    for (const field of hidden) delete input[field]
    let result: StandardSchemaV1.Result<unknown>
    try {
      result = yield* settle(this.#schema['~standard'].validate(input))
    } catch (error) {
      throw toPlaitError(error, 'INVALID_DOCUMENT', 'The schema threw an error')
    }
    const issues = result.issues?.map(issueOf) ?? []
    const output = result.issues ? undefined : takeDocument('The output of the schema', result.value)
    const isMissed = (field: string): boolean => issues.some(({ path }) => path[0] === field)
    const learned = hidden.filter((field) => isMissed(field) || (output && fieldOf(output, field) !== undefined))
    const supplied = managed
      .filter((field) => isMissed(field) && !Object.hasOwn(doc, field))
      .map((field) => [field, supply?.(field)] as const)
      .filter(([, value]) => value !== undefined)
    if (learned.length + supplied.length === 0) return { issues, output }
    for (const field of [...learned, ...supplied.map(([name]) => name)]) this.#known.add(field)
    return yield* this.check({ ...Object.fromEntries(supplied), ...doc }, managed, supply)
  }
}
