import { DatabaseSync } from '@photostructure/sqlite'

const [directory, name] = process.argv.slice(2)
const db = new DatabaseSync(`${directory}/bench.sqlite`)
const rows = db.prepare("SELECT doc FROM users WHERE doc ->> '$.name' = ?").all(name)
console.log(JSON.stringify(rows.map(({ doc }) => JSON.parse(doc))))
db.close()
