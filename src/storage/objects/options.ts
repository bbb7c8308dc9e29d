/** An S3-compatible object store. */
export interface ObjectStoreOptions {
  bucket: string
}
