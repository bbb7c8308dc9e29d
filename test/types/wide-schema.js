// A program that makes 100 calls on a collection whose schema has many fields, to count what the compiler does.

const KINDS = [
  'z.string()',
  'z.number()',
  'z.array(z.string())',
  'z.object({ city: z.string(), zip: z.number(), geo: z.object({ lat: z.number(), lon: z.number() }).optional() })',
  'z.array(z.object({ name: z.string(), count: z.number(), parts: z.array(z.object({ id: z.string() })) }))',
]

/** Ten calls, which name five fields from this one on: one of each kind. */
function callsFrom(first) {
  const [text, number, list, object, objects] = KINDS.map((_, at) => `f${first + at}`)
  return `
    await docs.find({ ${text}: 'a', ${number}: { $gt: 1 } })
    await docs.find({ '${object}.geo.lat': { $lt: 1 }, ${list}: 'a' }, null, { sort: { '${object}.city': 1 } })
    await docs.find({ $or: [{ '${objects}.parts.id': 'a' }, { '${objects}.0.count': { $in: [1, 2] } }] })
    use((await docs.findOne({}, { ${text}: 1, '${object}.zip': 1 }))?.${object}.zip)
    use((await docs.find({}, null, { omit: ['${text}', '${objects}.parts'] }))[0].${objects}[0].name)
    await docs.updateOne({ ${text}: 'a' }, { $set: { '${objects}.$[].name': 'a' }, $inc: { ${number}: 1 } })
    await docs.updateMany({}, { $push: { '${objects}.$[a].parts': { id: 'a' } }, $pull: { ${list}: 'a' } })
    await docs.count({ ${objects}: { $elemMatch: { count: { $gte: 1 } } } })
    await docs.distinct('${objects}.name')
    await docs.createIndex(['${text}', '${object}.city'])`
}

export const wideCollection = (fields) => `
  import type { Database } from 'plaitdb/database'
  import { z } from 'zod'
  declare const db: Database
  declare function use(value: string | number | undefined): void
  const schema = z.object({ ${Array.from({ length: fields }, (_, at) => `f${at}: ${KINDS[at % KINDS.length]}`).join(', ')} })
  const docs = await db.initCollection('docs', { schema, timestamps: true, indexes: ['f0', 'f3.city'] })`

export const wideProgram = (fields) => `${wideCollection(fields)}
  ${Array.from({ length: 10 }, (_, at) => callsFrom(at * KINDS.length)).join('')}
`
