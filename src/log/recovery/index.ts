// What only a damaged log needs. It loads with the first one.
export { reattachStranded, withoutDamage } from './reattach.js'
export { scrub } from './scrub.js'
