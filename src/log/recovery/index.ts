// What only a damaged log needs. It loads with the first one.
export { heal, withoutWounds } from './reattach.js'
export { survey } from './scrub.js'
