import { exportJWK, generateKeyPair, generateSecret, type JWK } from 'jose';

export interface KeyMaterial {
  /** Absent for the HMAC keys of refresh tokens, which are never published. */
  publicKey: JWK | undefined;
  privateKey: JWK;
}

export async function generateMaterial(alg: string): Promise<KeyMaterial> {
  if (alg === 'HS256')
    return { publicKey: undefined, privateKey: await exportJWK(await generateSecret(alg, { extractable: true })) };
  const { publicKey, privateKey } = await generateKeyPair(alg, { extractable: true });
  return { publicKey: await exportJWK(publicKey), privateKey: await exportJWK(privateKey) };
}
