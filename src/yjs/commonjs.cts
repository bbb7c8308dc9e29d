// Node gives `require('yjs')` one build of Yjs and `import 'yjs'` another, and neither takes the other's shared types.
// So `require` of an entry point that uses Yjs comes here, and there are two cases:
//
// - The app has required Yjs already. It gets a CommonJS build of the files that use Yjs. All others are shared.
// - It has not. Nobody knows yet whether it will require Yjs or import it, and programs do both. It gets the ES
//   modules, and their Yjs is put in `require.cache`, so that both ways lead to that one.
//
// Bundlers do not come here. They follow the condition `module`, in this package as in Yjs.
import Module = require('node:module')
import util = require('node:util')

/** Whether an entry point must use the CommonJS build. If not, `require('yjs')` gives the ES module from now on. */
function choosesCommonJs(): boolean {
  const filename = require.resolve('yjs')
  const loaded = require.cache[filename]
  if (loaded) return !util.types.isModuleNamespaceObject(loaded.exports)
  const exports: unknown = require('./es-module-build.js')
  require.cache[filename] = Object.assign(new Module(filename), { filename, exports, loaded: true })
  return false
}

export = choosesCommonJs
