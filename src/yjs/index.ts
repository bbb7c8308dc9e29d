import { addYjsType } from './open.js'

export type { UpdateChange } from './doc-view.js'
export { type DocumentOptions, openDocument } from './open.js'
export { type TicketOptions, type YjsEvents, YjsStore } from './yjs-store.js'

// So that `peer.open` and `peer.join` know the type.
addYjsType()
