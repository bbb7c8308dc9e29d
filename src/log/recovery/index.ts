// What only a damaged log needs. It is loaded on demand, when damage is first found.
export { reattachStranded, withoutDamage } from './reattach.js'
export { scrub } from './scrub.js'
