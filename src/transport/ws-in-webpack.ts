// `ws` tries to load the optional addon `bufferutil`, and does without if that throws. Under Next.js, webpack gives it an
// empty module instead, and the first message of a few dozen bytes then crashes. Import this file before `#ws`.

declare const __webpack_require__: unknown

if (typeof __webpack_require__ === 'function') process.env.WS_NO_BUFFER_UTIL ??= '1'
