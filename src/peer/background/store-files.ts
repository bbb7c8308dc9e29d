// What loads once a store has files. `plaitdb/files` imports the same directly, and a bundler warns if one file is both.
export { PeerFiles } from './peer-files.js'
export { removeListed } from './remove-file.js'
