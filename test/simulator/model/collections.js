// The model's reading of a database, from docs/format.md alone: every operation in log order, on plain objects.
const isObject = (value) => value?.constructor === Object

/** What each operation makes of a field's value. Giving back what was there skips it. */
const ON_FIELDS = {
  set: (_, value) => structuredClone(value),
  unset: () => undefined,
  inc: (now = 0, amount) => (typeof now === 'number' ? now + amount : now),
  // Of the values in the simulator, numbers sort first.
  max: (now, value) => (now === undefined || (typeof now === 'number' && value > now) ? value : now),
  push: (now = [], values) => (Array.isArray(now) ? [...now, ...values] : now),
  add: (now = [], values) => (Array.isArray(now) ? [...now, ...values.filter((value) => !now.includes(value))] : now),
  pull: (now, values) => (Array.isArray(now) ? now.filter((item) => !values.includes(item)) : now),
  pop(now, end, value) {
    const index = Array.isArray(now) ? (end === 1 ? now.lastIndexOf(value) : now.indexOf(value)) : -1
    return index < 0 ? now : now.toSpliced(index, 1)
  },
}

function change(holder, [field, ...deeper], next) {
  const now = holder[field]
  if (deeper.length > 0 && now !== undefined) return isObject(now) && change(now, deeper, next)
  const value = next(deeper.length > 0 ? undefined : now)
  if (value === undefined) delete holder[field]
  else holder[field] = deeper.length > 0 ? { [deeper[0]]: value } : value
}

function apply(docs, key, [name, path, ...operands]) {
  const doc = docs.get(key)
  const given = structuredClone(operands[0])
  if (name === 'insert' || name === 'ensure') docs.set(key, { ...doc, ...given, ...doc })
  else if (!doc) return
  else if (name === 'delete') docs.delete(key)
  else if (name === 'replace') docs.set(key, given)
  else if (name !== 'rename') change(doc, path, (now) => ON_FIELDS[name](now, ...operands))
  else if (path[0] in doc) {
    doc[given[0]] = doc[path[0]]
    delete doc[path[0]]
  }
}

export function replayCollections(operations) {
  const docs = new Map()
  const marked = new Set()
  for (const { key: mark, value } of operations) {
    for (const [collection, ids, ops] of value[2]) {
      for (const key of ids.map((id) => `${collection} ${id}`)) {
        if (mark !== null && marked.size === marked.add(`${mark} ${key}`).size) continue
        for (const op of ops) apply(docs, key, op)
      }
    }
  }
  const rows = [...docs].map(([key, doc]) => [...key.split(' '), JSON.stringify(doc)])
  return rows.sort(([left], [right]) => left.localeCompare(right))
}
