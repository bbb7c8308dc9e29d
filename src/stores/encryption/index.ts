// What only a private store needs. It loads with the first one.
export { KeyDistributor } from './key-distributor.js'
export { Keyring } from './keyring.js'
export { NonMemberWarning } from './non-member-warning.js'
export { Passwords } from './passwords.js'
