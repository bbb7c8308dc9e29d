// What only a damaged log needs. It loads with the first one.
export { heal, withoutWounds } from './healing.js'
export { survey } from './survey.js'
