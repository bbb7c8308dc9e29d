const { resolve } = require('node:path')
const { getDefaultConfig } = require('expo/metro-config')

const config = getDefaultConfig(__dirname)

// As in docs/react-native.md.
config.resolver.resolveRequest = (context, name, platform) => {
  const asBrowser = { ...context, unstable_conditionsByPlatform: { [platform]: ['browser'] } }
  return context.resolveRequest(name === 'lib0/webcrypto' ? asBrowser : context, name, platform)
}

// The storage suite is written for Vitest, which needs Node.
config.resolver.extraNodeModules = { vitest: `${__dirname}/app/testing.js` }
// Metro would also look in the checkout's node_modules, and find what an app does not have.
config.resolver.blockList = [new RegExp(`^${resolve(__dirname, '../../node_modules').replace(/\W/g, '\\$&')}`)]

module.exports = config
