export { databaseChanges } from './changes.js'
export { revert } from './revert.js'
export { revisionsOf } from './revisions.js'
