// Operators on objects. They reach any name, also one with a dot or a leading $.
import { setOwn } from '../../../codec/value-decoder.js'
import { isPlainObject } from '../../../codec/value-encoder.js'
import { type Document, fieldOf } from '../../merge/compare.js'
import { asArray, asObject, asText, fieldsOf, isNil, named, nullable, refuse } from './operands.js'
import type { Operators } from './scope.js'

/** Changes `doc`. `undefined` removes the field. */
export function put(doc: Document, name: string, value: unknown): Document {
  if (value === undefined) delete doc[name]
  else setOwn<unknown>(doc, name, value)
  return doc
}

function pairOf(item: unknown, areArrays: boolean): unknown[] {
  if (areArrays) return asArray(item).length === 2 ? asArray(item) : refuse('pairs of a name and a value', item)
  const { k, v } = fieldsOf(item, 'k v')
  return [k, v]
}

const setting = (values: Document): unknown =>
  isNil(values.input) ? null : put({ ...asObject(values.input) }, asText(values.field), values.value)

export const OBJECTS: Operators = {
  $objectToArray: nullable(1, 1, ([doc]) => Object.entries(asObject(doc)).map(([k, v]) => ({ k, v }))),
  $arrayToObject: nullable(1, 1, ([given]) => {
    const items = asArray(given)
    const pairs = items.map((item) => pairOf(item, Array.isArray(items[0])))
    return pairs.reduce<Document>(
      (doc, [name, value]) => put(doc, typeof name === 'number' ? String(name) : asText(name), value),
      {},
    )
  }),
  $getField(operand, scope) {
    const isWhole = isPlainObject(operand) && !Object.keys(operand)[0]?.startsWith('$')
    const fields = isWhole ? fieldsOf(operand, 'field input?') : { field: operand }
    const [field, input] = [fields.field, fields.input === undefined ? '$$CURRENT' : fields.input].map(scope.compile)
    return (doc) => {
      const [name, holder] = [asText(field(doc)), input(doc)]
      return isPlainObject(holder) ? fieldOf(holder, name) : holder === null ? null : undefined
    }
  },
  $setField: named('field input value', setting),
  $unsetField: named('field input', setting),
}
