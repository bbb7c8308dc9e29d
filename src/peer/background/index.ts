// What a peer does without being asked: it uploads closed stores, and keeps files in step. A page needs none of that
// to show its data, so this loads with the first connection, and the code for files only once a store has any.
export { backgroundOf } from './background.js'
export { checkFileOptions } from './file-options.js'
