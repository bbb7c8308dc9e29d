// Schemas in RIDB's shape, which is a part of JSON Schema.
import type { StandardSchemaV1 } from '@standard-schema/spec'
import { describe, PlaitError, toPlaitError } from '../../base/errors.js'
import { FORMAT } from '../../base/limits.js'
import { checkFlag, checkKnownOptions, checkText, invalidArgument } from '../../base/options/arguments.js'
import { setOwn } from '../../codec/value-decoder.js'
import { isPlainObject } from '../../codec/value-encoder.js'
import { VisitLimit } from '../../codec/visit-limit.js'
import { checkList, takeValue } from '../engine/input.js'
import { compareValues, copy, type Document, fieldOf, isNumeric } from '../merge/compare.js'
import { Pattern } from '../query/pattern/pattern.js'

/** The types that a declared schema can give a field. */
export const SchemaFieldType = {
  string: 'string',
  number: 'number',
  integer: 'integer',
  bigint: 'bigint',
  boolean: 'boolean',
  date: 'date',
  bytes: 'bytes',
  array: 'array',
  object: 'object',
  null: 'null',
} as const

/** The name of a type. */
export type SchemaFieldType = keyof typeof SchemaFieldType

/** What a field may hold. */
export interface FieldSchema {
  type?: SchemaFieldType | readonly SchemaFieldType[]
  /** `true` for this field, or a list of this object's fields. */
  required?: boolean | readonly string[]
  /** For a field that is absent: a value, or a function that gives one. */
  default?: unknown
  enum?: readonly unknown[]
  minimum?: number
  maximum?: number
  minLength?: number
  maxLength?: number
  pattern?: string | RegExp
  minItems?: number
  maxItems?: number
  items?: FieldSchema
  properties?: Readonly<Record<string, FieldSchema>>
  /** `false` refuses fields that `properties` does not name. */
  additionalProperties?: boolean
  title?: string
  description?: string
}

/** A schema for a whole document. It can also hold those options of its collection that RIDB keeps there. */
export interface DeclaredSchema extends FieldSchema {
  version?: number
  primaryKey?: string
  indexes?: readonly string[]
  encrypted?: readonly string[]
}

type IssuePath = readonly (string | number)[]
type Complain = (path: IssuePath, message: string) => void
/** Gives the value with its defaults. */
type Rule = (value: unknown, path: IssuePath, complain: Complain) => unknown

const TYPES: Record<SchemaFieldType, (value: unknown) => boolean> = {
  string: (value) => typeof value === 'string',
  number: (value) => typeof value === 'number' && !Number.isNaN(value),
  integer: Number.isInteger,
  bigint: (value) => typeof value === 'bigint',
  boolean: (value) => typeof value === 'boolean',
  date: (value) => value instanceof Date,
  bytes: (value) => value instanceof Uint8Array,
  array: Array.isArray,
  object: isPlainObject,
  null: (value) => value === null,
}

const numberOf = (value: unknown): number | bigint | undefined => (isNumeric(value) ? value : undefined)
const charactersOf = (value: unknown): number | undefined => (typeof value === 'string' ? [...value].length : undefined)
const itemsOf = (value: unknown): number | undefined => (Array.isArray(value) ? value.length : undefined)

const LIMITS = [
  ['minimum', numberOf, 'be at least #'],
  ['maximum', numberOf, 'be at most #'],
  ['minLength', charactersOf, 'have at least # characters'],
  ['maxLength', charactersOf, 'have at most # characters'],
  ['minItems', itemsOf, 'have at least # items'],
  ['maxItems', itemsOf, 'have at most # items'],
] as const

/** A rule takes as much memory as this many items of an array. */
const RULE_WEIGHT = 512

const KEYWORDS = [
  ...'type required default enum pattern items properties additionalProperties title description'.split(' '),
  ...LIMITS.map(([keyword]) => keyword),
]

/** Each check that a value must pass, with what to say if it does not. */
function testsOf(schema: FieldSchema, name: string): [(value: unknown) => boolean, string][] {
  const tests: [(value: unknown) => boolean, string][] = []
  if (schema.type !== undefined) {
    const types = [schema.type].flat()
    const unknown = types.findIndex((type) => !Object.hasOwn(TYPES, type))
    if (unknown >= 0) throw invalidArgument(`${name}.type`, `one of ${Object.keys(TYPES).join(', ')}`, types[unknown])
    tests.push([(value) => types.some((type) => TYPES[type](value)), `be of type ${types.join(' or ')}`])
  }
  if (schema.enum !== undefined) {
    const allowed = takeValue(`${name}.enum`, checkList(`${name}.enum`, schema.enum)) as unknown[]
    const isAllowed = (value: unknown): boolean => allowed.some((option) => compareValues(option, value) === 0)
    tests.push([isAllowed, `be one of ${allowed.map(describe).join(', ')}`])
  }
  for (const [keyword, measure, rule] of LIMITS) {
    const limit = schema[keyword]
    if (limit === undefined) continue
    if (typeof limit !== 'number') throw invalidArgument(`${name}.${keyword}`, 'a number', limit)
    const isWithin = (size: number | bigint = limit): boolean =>
      keyword.startsWith('min') ? size >= limit : size <= limit
    tests.push([(value) => isWithin(measure(value)), rule.replace('#', String(limit))])
  }
  if (schema.pattern !== undefined) {
    let pattern: RegExp
    try {
      pattern =
        schema.pattern instanceof RegExp
          ? schema.pattern
          : new RegExp(checkText(`${name}.pattern`, schema.pattern), 'u')
    } catch (error) {
      throw toPlaitError(error, 'INVALID_ARGUMENT', `${name}.pattern`)
    }
    // A sticky pattern matches only at the start.
    const bounded = new Pattern(
      `${name}.pattern`,
      pattern.sticky ? new RegExp(`(?<![^])(?:${pattern.source})`, pattern.flags) : pattern,
    )
    tests.push([(value) => typeof value !== 'string' || bounded.test(value), `match ${pattern}`])
  }
  return tests
}

function fieldsRule(schema: FieldSchema, name: string, depth: number, visits: VisitLimit): Rule {
  const { properties = {}, required = [] } = schema
  if (!isPlainObject(properties)) throw invalidArgument(`${name}.properties`, 'an object', properties)
  const rules = new Map(
    Object.entries(properties).map(([field, member]) => [
      field,
      ruleOf(member, `${name}.properties.${field}`, depth + 1, visits),
    ]),
  )
  const needed = [
    ...(typeof required === 'boolean' ? [] : checkList(`${name}.required`, required)),
    ...Object.keys(properties).filter((field) => properties[field].required === true),
  ]
  const isOpen = checkFlag(`${name}.additionalProperties`, schema.additionalProperties, true)
  return (value, path, complain) => {
    const doc = { ...(value as Document) }
    for (const [field, rule] of rules) {
      const { default: fallback } = properties[field]
      let member = fieldOf(doc, field)
      if (member === undefined) member = typeof fallback === 'function' ? fallback() : copy(fallback)
      if (member !== undefined) setOwn(doc, field, rule(member, [...path, field], complain))
    }
    for (const field of new Set(needed)) if (!Object.hasOwn(doc, field)) complain([...path, field], 'is required')
    if (!isOpen)
      for (const field of Object.keys(doc)) if (!rules.has(field)) complain([...path, field], 'is not in the schema')
    return doc
  }
}

function ruleOf(schema: FieldSchema, name: string, depth: number, visits: VisitLimit): Rule {
  if (!isPlainObject(schema)) throw invalidArgument(name, "an object such as { type: 'string' }", schema)
  if (depth > FORMAT.documentDepth) throw new PlaitError('TOO_LARGE', 'The schema is nested too deep, or is a cycle')
  visits.visit(schema, RULE_WEIGHT)
  checkKnownOptions(
    name,
    schema,
    depth === 0 ? [...KEYWORDS, 'version', 'primaryKey', 'indexes', 'encrypted'] : KEYWORDS,
  )
  const tests = testsOf(schema, name)
  const checkFields = fieldsRule(schema, name, depth, visits)
  const checkItem =
    schema.items === undefined ? undefined : ruleOf(schema.items as FieldSchema, `${name}.items`, depth + 1, visits)
  return (value, path, complain) => {
    const failed = tests.find(([passes]) => !passes(value))
    if (failed) complain(path, `must ${failed[1]}`)
    else if (isPlainObject(value)) return checkFields(value, path, complain)
    else if (checkItem && Array.isArray(value))
      return value.map((item, index) => checkItem(item, [...path, index], complain))
    return value
  }
}

/** Throws for a keyword that it does not know, since ignoring it would let bad documents in. */
export function toStandardSchema(schema: DeclaredSchema): StandardSchemaV1 {
  if (Object.values(schema ?? {}).some((part) => typeof part === 'object' && part !== null && '~standard' in part)) {
    throw new PlaitError(
      'INVALID_ARGUMENT',
      'schema holds a schema for each field. Make one of them, as z.object() does',
    )
  }
  const rule = ruleOf(schema, 'schema', 0, new VisitLimit())
  const validate = (given: unknown): StandardSchemaV1.Result<unknown> => {
    const issues: StandardSchemaV1.Issue[] = []
    const value = rule(given, [], (path, message) => issues.push({ path, message }))
    return issues.length > 0 ? { issues } : { value }
  }
  return { '~standard': { version: 1, vendor: 'plaitdb', validate } }
}
