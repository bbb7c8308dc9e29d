// Stands in for the native side of React Native, beneath its real JavaScript. `print` is the only way out of the engine,
// and calls of `device.receive` are the only way in.
const timers = new Map()
const sockets = new Set()
let lastTimer = 0

const device = {
  areTimersStopped: false,
  tell: (message) => print(`@${JSON.stringify(message)}`),
  emit: (name, event) => globalThis.__rctDeviceEventEmitter.emit(name, event),
  receive({ timer, name, event }) {
    if (name) return device.emit(name, event)
    const { callback, delayMs, isIdle, repeats } = timers.get(timer) ?? {}
    if (!callback) return
    const isHeld = device.areTimersStopped && !isIdle
    if (repeats || isHeld) device.tell({ timer, delayMs: isHeld ? 10 : delayMs })
    else timers.delete(timer)
    if (!isHeld) callback()
  },
  cutSockets() {
    for (const id of sockets) device.tell({ socket: id, cut: true })
  },
}

function schedule(callback, delayMs, kind) {
  timers.set(++lastTimer, { callback, delayMs, ...kind })
  device.tell({ timer: lastTimer, delayMs })
  return lastTimer
}

const constants = (values) => ({ getConstants: () => values, addListener() {}, removeListeners() {} })

const modules = {
  NativeMicrotasksCxx: { queueMicrotask: (callback) => void Promise.resolve().then(callback) },
  NativeIdleCallbacksCxx: { requestIdleCallback: (callback) => schedule(callback, 0, { isIdle: true }) },
  NativeReactNativeFeatureFlagsCxx: new Proxy({}, { get: () => () => false }),
  FileReaderModule: {},
  PlatformConstants: constants({ reactNativeVersion: {} }),
  SourceCode: constants({ scriptURL: null }),
  DeviceInfo: constants({ Dimensions: { window: {}, screen: {} } }),
  AppState: { ...constants({ initialAppState: 'active' }), getCurrentAppState() {} },
  ExceptionsManager: { reportException: ({ message }) => device.tell({ failed: 'the app', why: message }) },
  WebSocketModule: {
    connect(url, _protocols, _options, id) {
      sockets.add(id)
      device.tell({ socket: id, url })
    },
    sendBinary: (base64, id) => device.tell({ socket: id, base64 }),
    close: (code, reason, id) => device.tell({ socket: id, code, reason }),
  },
}

Object.assign(globalThis, {
  device,
  RN$Bridgeless: true,
  RN$registerCallableModule() {},
  nativeModuleProxy: modules,
  nativeLoggingHook: (text) => device.tell({ failed: 'the console', why: text }),
  setTimeout: (callback, delayMs = 0) => schedule(callback, delayMs),
  setInterval: (callback, delayMs) => schedule(callback, delayMs, { repeats: true }),
  clearTimeout: (timer) => void timers.delete(timer),
  clearInterval: (timer) => void timers.delete(timer),
})
