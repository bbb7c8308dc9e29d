// The little that PlaitDB uses of Expo and React Native, so that it builds without them. scripts/react-native bundles
// it with the real packages.

declare module 'expo-sqlite' {
  interface SQLiteStatement {
    executeSync(values: (number | string | Uint8Array)[]): { getAllSync(): unknown[] }
    finalizeSync(): void
  }
  interface SQLiteDatabase {
    execSync(sql: string): void
    prepareSync(sql: string): SQLiteStatement
    closeSync(): void
  }
  export function openDatabaseSync(name: string, options: { useNewConnection: boolean }): SQLiteDatabase
}

declare module 'expo-secure-store' {
  export const AFTER_FIRST_UNLOCK: number
  export function getItem(key: string): string | null
  export function setItem(key: string, value: string, options: { keychainAccessible: number }): void
}

declare module 'expo-crypto' {
  export function getRandomValues<View extends ArrayBufferView>(view: View): View
}

declare module 'react-native' {
  export const AppState: { addEventListener(name: 'change', listener: (state: string) => void): { remove(): void } }
}
