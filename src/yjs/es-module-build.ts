// The ES module build of Yjs, which `require('yjs')` cannot reach. See commonjs.cts.
export * from 'yjs'
