// What only a private store needs. It loads with the first one.
export { KeyUpkeep } from './key-upkeep.js'
export { Keyring } from './keyring.js'
export { NonMemberWarning } from './non-member.js'
export { Passwords } from './passwords.js'
