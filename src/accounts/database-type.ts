// A file of its own, since bundlers warn of an `import()` of one that an app also imports directly.
export { Database } from '../database/database.js'
