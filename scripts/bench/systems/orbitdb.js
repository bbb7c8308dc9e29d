export { open } from '../orbitdb/system.js'
