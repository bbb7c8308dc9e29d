import { PlaitDB } from 'plaitdb'
import { Database } from 'plaitdb/database'

const [directory, name] = process.argv.slice(2)
const peer = await PlaitDB.createInstance({ directory })
const db = await Database.init('bench', peer)
const users = await db.initCollection('users', { indexes: ['name', 'age'] })
console.log(JSON.stringify(await users.find({ name })))
await peer.stop()
